"""Finding a cone beam's axis, its tilt and the direction of turn from a survey.

A band of rows at right angles to the axis is nearly a fan-beam sinogram. So each band gives a column as in 2-D, and
a line through the columns gives the tilt.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from lightning_recon.physics.ct.fbp import view_cells
from lightning_recon.physics.ct.geometry import Geometry
from lightning_recon.preparation.ct.axis import Axis, estimate_axis
from lightning_recon.preparation.ct.coarse_fit import coarse_misfit, roomy_side
from lightning_recon.preparation.ct.cone.survey import Survey
from lightning_recon.preparation.ct.tilt import AxisLine

_MOST_ROUNDS, _SETTLED = 5, 0.05
"""The bands are laid anew until the tilt moves the axis by less than this many bins over the detector's height."""
_SIGNIFICANT = 3
"""Standard errors of a tilt that is believed. The cone's own effect on the outer bands already widens them."""
_STEEPEST = math.tan(math.radians(10))
_SMOOTHING_BINS = 1.5
_FAINT = 0.15
"""A band with less than this share of the strongest one's contrast is mostly air."""
_USED_EXCESS, _NARROWEST = 0.6, 16
"""Of a short scan's arc beyond half a turn, this share is spent on the fan's width, and the rest on pairs of views.
The fan keeps at least that many bins."""


@dataclass(frozen=True, eq=False)
class Alignment:
    """What the survey shows if the turn has one direction.

    Attributes:
        fan: the geometry of a band, with that direction's angles.
        axis: where the axis crosses the middle row; `None` if the views do not tell.
        slope: its columns a row; 0 unless the tilt is sure.
        bands: the sinograms that show the object by their row, each with the axis's column in it.
    """

    fan: Geometry
    axis: Axis | None
    slope: float
    bands: dict[float, tuple[np.ndarray, float]]

    @classmethod
    def find(cls, survey: Survey, fan: Geometry, may_tilt: bool) -> "Alignment":
        center, slope, line, previous = fan.center, 0.0, None, None
        for _ in range(_MOST_ROUNDS):
            bands = _with_object(survey.bands(center, slope))
            found = {row: _axis_of(band, replace(fan, center=center)) for row, band in bands.items()}
            axes = {row: axis for row, axis in found.items() if axis is not None}
            if len(axes) < 3 or not may_tilt:
                line = None
                break
            line = AxisLine.through(axes, survey.rows)
            change, center = line.slope - slope, line.middle.column
            if abs(change) * survey.rows < _SETTLED or abs(change) < line.slope_error / 2:
                break
            # Bands that are not yet level show only a part of the tilt. Two rounds tell which part.
            share = 1.0 if previous is None else (previous[1] - change) / (slope - previous[0])
            previous = slope, change
            slope = float(np.clip(slope + change / np.clip(share, 0.25, 1), -_STEEPEST, _STEEPEST))
        axis: Axis | None
        if line is not None and line.is_tilted(survey.rows, survey.bins, _SIGNIFICANT):
            axis, slope = line.middle, line.slope
        else:
            axis, slope = _mean(list(axes.values())), 0.0
        center, middle = fan.center if axis is None else axis.column, (survey.rows - 1) / 2
        return cls(
            fan, axis, slope, {row: (band, center + slope * (row - middle)) for row, band in bands.items()}
        )

    def misfits(self) -> dict[float, float]:
        """Return the share of each band that no image explains in this geometry."""
        grid = (roomy_side(self.fan),) * 2
        return {
            row: coarse_misfit(band, replace(self.fan, image_shape=grid, center=column)).fitted
            for row, (band, column) in self.bands.items()
        }


def _with_object(bands: dict[float, np.ndarray]) -> dict[float, np.ndarray]:
    contrasts = {row: float(np.ptp(band.mean(axis=0))) for row, band in bands.items()}
    return {row: band for row, band in bands.items() if contrasts[row] >= _FAINT * max(contrasts.values())}


def _axis_of(band: np.ndarray, fan: Geometry) -> Axis | None:
    kept = _paired_bins(fan)
    axis = estimate_axis(
        band[:, kept.start : kept.stop], replace(fan, bins=len(kept), center=fan.center - kept.start)
    )
    axis = None if axis is None else Axis(axis.column + kept.start, axis.error)
    return _refined(axis, band, fan)


def _refined(axis: Axis | None, band: np.ndarray, fan: Geometry) -> Axis | None:
    """Return a better estimate from the mean of a full turn, which mirrors itself in the axis at any cone angle."""
    from scipy import ndimage  # SciPy is slow to import.

    from lightning_recon.preparation.ct.opposite_rays import mirror_column

    cells, arc = view_cells(fan.angles, 2 * np.pi)
    if arc is not None:
        return axis
    profile = ndimage.gaussian_filter1d(cells @ band, _SMOOTHING_BINS, mode="nearest")[None]
    if (found := mirror_column(profile, profile)) is None:
        return axis
    return min(Axis(*found), axis or Axis(*found), key=lambda one: one.error)


def _paired_bins(fan: Geometry) -> range:
    """Return the bins around the axis whose rays the scan also measures from the other side, in a few views."""
    if (arc := view_cells(fan.angles, 2 * np.pi)[1]) is None:
        return range(fan.bins)
    reach = math.tan(_USED_EXCESS * max(0, arc[1] - np.pi) / 2) / (fan.curvature * fan.spacing)
    reach = max(reach, _NARROWEST / 2)
    return range(max(0, round(fan.center - reach)), min(fan.bins, round(fan.center + reach) + 1))


def _mean(axes: list[Axis]) -> Axis | None:
    """Return the weighted mean of several estimates, with an error that their scatter widens."""
    if not axes:
        return None
    columns, errors = np.array(axes).T
    weights = 1 / errors.clip(1e-2) ** 2
    column = float(weights @ columns / weights.sum())
    scatter = weights @ (columns - column) ** 2 / max(1, len(axes) - 1)
    return Axis(column, math.sqrt(max(1, scatter) / weights.sum()))
