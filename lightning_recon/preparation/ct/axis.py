"""Estimating from a sinogram where the rotation axis lands on the detector, and how surely."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lightning_recon.physics.ct.fbp import view_cells
from lightning_recon.physics.ct.geometry import Geometry
from lightning_recon.preparation.ct.shadow import Shadow, white_noise

_LEAST_VIEWS = 5
"""The sinusoid of the centre of mass has three unknowns, and a fit needs a few views more."""
_EDGE_SHARE = 1 / 32
"""The share of the detector, at each end, from which the air's level is taken."""
_AGREEMENT = 3
"""Two estimates contradict each other if they are more than this many standard errors apart."""
_PRECISE = 0.05
"""Bins. An estimate with a smaller error needs no second opinion."""


class Axis(NamedTuple):
    """The axis's detector column, and its standard error in bins."""

    column: float
    error: float


def estimate_axis(sinogram: np.ndarray, geometry: Geometry) -> Axis | None:
    """Return the axis of a `(views, bins)` sinogram, or `None` if its views do not tell.

    The views' centres of mass give one estimate, and the mirror symmetry of opposite views another. The error grows
    with how badly the measurements keep to these two laws, and with how far the estimates disagree.
    """
    if len(sinogram) < _LEAST_VIEWS or not sinogram.max() > sinogram.min():
        return None
    by_mass = _from_centre_of_mass(sinogram, geometry)
    if by_mass is not None and by_mass.error < _PRECISE:
        return by_mass
    by_mirror = _from_opposite_rays(sinogram, geometry)
    if by_mass is None or by_mirror is None:
        return by_mass or by_mirror
    best, other = sorted((by_mass, by_mirror), key=lambda axis: axis.error)
    unexplained = abs(best.column - other.column) - _AGREEMENT * other.error
    return Axis(best.column, max(best.error, unexplained / _AGREEMENT))


def _from_opposite_rays(sinogram: np.ndarray, geometry: Geometry) -> Axis | None:
    """Return the axis in which views half a turn apart mirror each other, if the scan has such views."""
    from lightning_recon.preparation.ct.opposite_rays import (  # SciPy is slow to import.
        mirror_column,
        opposite_views,
    )

    # The angles of a fan's rays depend a little on the axis, so a fan gets a second round.
    for _ in range(2 if geometry.curvature else 1):
        if (pairs := opposite_views(sinogram, geometry)) is None or (found := mirror_column(*pairs)) is None:
            return None
        geometry = replace(geometry, center=found[0])
    assert found is not None
    return Axis(*found)


def _from_centre_of_mass(sinogram: np.ndarray, geometry: Geometry) -> Axis | None:
    """Return the axis for an object that stays on the detector.

    A view's centre of mass follows a sinusoid around the axis. For a fan beam that holds only on average
    over a full turn.
    """
    angles, bins = geometry.angles, geometry.bins
    shadow = Shadow.of(sinogram)
    if any(shadow.cut_off) or (geometry.curvature and view_cells(angles, 2 * np.pi)[1] is not None):
        return None
    # An imperfect flat field leaves an offset in the air, which would pull towards the middle. So the sums
    # are taken above a line through both edges, which is folded into their coefficients.
    seen, columns = shadow.columns[shadow.depth.any(axis=0)], np.arange(bins) - (bins - 1) / 2
    clear = min(seen[0], bins - 1 - seen[-1]) / 2 if len(seen) else bins
    edge, sums = max(1, int(min(bins * _EDGE_SHARE, clear))), np.stack([np.ones(bins), columns])
    sums[0, :edge] -= bins / 2 / edge
    sums[0, -edge:] -= bins / 2 / edge
    lever = (columns**2).sum() / (bins - edge) / edge
    sums[1, :edge] += lever
    sums[1, -edge:] -= lever
    order = np.argsort(angles % (2 * np.pi))
    mass, moment = (sums.astype(sinogram.dtype) @ sinogram.T).astype(np.float64)[:, order]
    sinusoid = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])[order]
    if not mass.mean() > _AGREEMENT * mass.std() / np.sqrt(len(mass)) or np.linalg.matrix_rank(sinusoid) < 3:
        return None
    # Dividing by each view's own mass undoes a changing gain, but only a mass well above its noise will do.
    centres = moment / (mass if mass.min() > mass.mean() / 2 else mass.mean())
    solve = np.linalg.pinv(sinusoid)
    offset, residual = solve[0] @ centres, centres - sinusoid @ (solve @ centres)
    # Noise averages out over the views. Beam hardening and a faint truncation do not, nor do stripes.
    width = np.ptp(seen) / 4 if len(seen) else bins / 4
    drift = _slow_variance(residual) + _slow_variance(mass / mass.mean() - 1) * width**2 / 4
    noise = residual @ residual / (len(mass) - 3) * (1 + 10 / (len(mass) - 3))  # Few views understate it.
    stripes = white_noise(sinogram.mean(axis=0)) * np.linalg.norm(sums[1] - offset * sums[0]) / mass.mean()
    error = np.sqrt(solve[0] @ solve[0] * (noise + len(mass) * drift) + stripes**2)
    return Axis(float(offset + (bins - 1) / 2), float(error)) if abs(offset) <= (bins - 1) / 2 else None


def _slow_variance(series: np.ndarray) -> float:
    """Return the part of a series' variance that neighbours share, beyond what chance gives."""
    return max(0.0, float(np.mean(series[1:] * series[:-1]) - 2 * series.var() / np.sqrt(len(series))))
