"""Where the rotation axis lands on the detector."""

import numpy as np
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.physics.ct.fbp import view_cells
from lightning_recon.physics.ct.geometry import Geometry

_LEAST_VIEWS = 5


def find_center(sinograms: Tensor, geometry: Geometry) -> float:
    """From `(..., views, bins)` of an object that stays on the detector.

    A view's centre of mass is the projection of the object's, so it follows a sinusoid around the axis.
    For a fan beam that holds only on average over a full turn.
    """
    angles = geometry.angles
    if len(angles) < _LEAST_VIEWS or (geometry.curvature and view_cells(angles, 2 * np.pi)[1] is not None):
        raise InputError(
            "the axis cannot be found from so few views or part of a fan's turn; give --center COLUMN"
        )
    views = sinograms.reshape(-1, *geometry.data_shape).mean(dim=0).double().numpy(force=True)
    # An imperfect flat field leaves an offset in the air, which would pull towards the detector's middle.
    edge = max(1, geometry.bins // 64)
    air = np.minimum(views[:, :edge].mean(axis=1), views[:, -edge:].mean(axis=1))
    views = views - np.median(air)
    mass = views.sum(axis=1)
    if (mass <= 0).any():
        raise InputError("the axis cannot be found, as some views show no object; give --center COLUMN")
    sinusoid = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    return float(np.linalg.lstsq(sinusoid, views @ np.arange(geometry.bins) / mass)[0][0])
