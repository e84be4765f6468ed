"""Estimating from a sinogram where the rotation axis lands on the detector."""

import numpy as np
from scipy import ndimage, signal

from lightning_recon.errors import InputError
from lightning_recon.physics.ct.fbp import view_cells
from lightning_recon.physics.ct.geometry import Geometry

_LEAST_VIEWS = 5
"""The sinusoid of the centre of mass has three unknowns, and a fit needs a few views more."""
_WIDEST_GAP = np.deg2rad(3)
"""How far short of a half turn a scan may stop, for opposite views to be extrapolated."""
_EDGE_SHARE = 1 / 64
"""Of the detector, at each end, in which to look for air."""
_AIR_VARIATION, _AIR_LEVEL = 0.1, 0.3
"""Edges are air if they vary less than this share of the sinogram's range, and lie below this of its peak."""
_SMOOTHING_BINS = 2
"""Standard deviation of the blur that keeps noise from deciding the match of opposite views."""
_MIRRORED_PAIRS = 8
_LEAST_OVERLAP = 1 / 8
"""Of the detector. A narrower overlap of opposite views can match by chance."""


def find_center(sinogram: np.ndarray, geometry: Geometry) -> float:
    """Return the axis's detector column, from one `(views, bins)` sinogram or the mean of several."""
    views, edge = sinogram.astype(np.float64), max(1, int(geometry.bins * _EDGE_SHARE))
    edges = np.stack([views[:, :edge].mean(axis=1), views[:, -edge:].mean(axis=1)])
    center = None
    if len(views) >= _LEAST_VIEWS and views.max() > views.min():
        if np.ptp(edges) < _AIR_VARIATION * np.ptp(views) and edges.min() < _AIR_LEVEL * views.max():
            # An imperfect flat field leaves an offset in the air, which would pull towards the middle.
            center = _from_centre_of_mass(views - np.linspace(edges[0], edges[1], geometry.bins).T, geometry)
        elif not geometry.curvature:
            center = _from_opposite_views(views, geometry.angles)
    if center is None or not 0 <= center <= geometry.bins - 1:
        raise InputError("the rotation axis cannot be found from these views; give --center COLUMN")
    return center


def _from_centre_of_mass(views: np.ndarray, geometry: Geometry) -> float | None:
    """Return the axis for an object that stays on the detector.

    A view's centre of mass follows a sinusoid around the axis. For a fan beam that holds only on average
    over a full turn.
    """
    angles, mass = geometry.angles, views.sum(axis=1)
    if (mass <= 0).any() or (geometry.curvature and view_cells(angles, 2 * np.pi)[1] is not None):
        return None
    sinusoid = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    return float(np.linalg.lstsq(sinusoid, views @ np.arange(geometry.bins) / mass)[0][0])


def _from_opposite_views(views: np.ndarray, angles: np.ndarray) -> float | None:
    """Return the axis for an object wider than the detector: opposite views mirror each other in it."""
    order = np.argsort(angles)
    angles, views = (
        angles[order],
        ndimage.gaussian_filter1d(views[order], _SMOOTHING_BINS, axis=1, mode="nearest"),
    )
    gap = angles[0] + np.pi - angles[-1]
    if gap > _WIDEST_GAP:
        return None

    def view_at(angle: float) -> np.ndarray:
        """Interpolate a view, or extrapolate a little beyond the scan's ends, where the halves meet."""
        after = int(np.clip(np.searchsorted(angles, angle), 1, len(angles) - 1))
        share = (angle - angles[after - 1]) / ((angles[after] - angles[after - 1]) or 1)
        return views[after - 1] + share * (views[after] - views[after - 1])

    places = (
        [angles[0] - gap / 2] if gap >= 0 else np.linspace(angles[0], angles[-1] - np.pi, _MIRRORED_PAIRS)
    )
    ones, bins = np.ones(views.shape[1]), views.shape[1]
    difference, spread = np.zeros((2, 2 * bins - 1))
    overlap = signal.fftconvolve(ones, ones)
    for near, far in ((view_at(place), view_at(place + np.pi)) for place in places):
        # Entry k compares near[j] with far[k - j], which are mirror images if the axis is at k / 2.
        squares, sums = (signal.fftconvolve(near**power + far**power, ones) for power in (2, 1))
        difference += squares - 2 * signal.fftconvolve(near, far)
        spread += squares - sums**2 / (2 * overlap)
    cost = np.where(
        overlap > _LEAST_OVERLAP * bins, difference / np.maximum(spread, 1e-6 * spread.max()), np.inf
    )
    best = int(np.argmin(cost))
    before, at, after = cost[best - 1 : best + 2]
    return (
        float(best + (before - after) / (2 * (before + after - 2 * at))) / 2
        if np.isfinite(before + after)
        else None
    )
