"""The views that a CT scan lacks."""

import math
from dataclasses import dataclass

import numpy as np

from lightning_recon.physics.ct.fbp import view_cells
from lightning_recon.physics.ct.geometry import Geometry


@dataclass(frozen=True)
class MissingAngles:
    """Radians at which views would complete a scan.

    Attributes:
        first_measured: the angle at which the measured arc begins.
        measured_share: the measured part of half a turn.
    """

    angles: np.ndarray
    first_measured: float
    measured_share: float


def fan_width(geometry: Geometry) -> float:
    """Return the angle between the outermost rays of a view, which is 0 for a parallel beam."""
    return float(np.ptp(np.arctan(geometry.curvature * geometry.offsets)))


def missing_angles(geometry: Geometry, lacks_wedge: bool) -> MissingAngles:
    """Return a view a degree in the missing wedge or, if there is none, two a degree between the views."""
    cells, arc = view_cells(geometry.angles, geometry.period)
    step = float(np.median(cells))
    if arc is not None and lacks_wedge:
        start, length = arc
        lacking = math.pi + fan_width(geometry) - length
        count = max(1, round(math.degrees(lacking)))
        wedge = start + length + lacking * (np.arange(count) + 0.5) / count
        return MissingAngles(wedge, start + step / 2, min(1.0, length / math.pi))
    count = max(1, math.ceil(2 * math.degrees(step) - 1e-3) - 1)
    between = geometry.angles[:, None] + cells[:, None] * np.arange(1, count + 1) / (count + 1)
    return MissingAngles(between.ravel(), float(geometry.angles.min()), 1.0)
