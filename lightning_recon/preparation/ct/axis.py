"""Where the rotation axis lands on the detector."""

import numpy as np
from scipy import ndimage, signal

from lightning_recon.errors import InputError
from lightning_recon.physics.ct.fbp import view_cells
from lightning_recon.physics.ct.geometry import Geometry

_LEAST_VIEWS = 5
_WIDEST_GAP = np.deg2rad(3)


def find_center(sinogram: np.ndarray, geometry: Geometry) -> float:
    """From one `(views, bins)` sinogram, or the mean of several."""
    views, edge = sinogram.astype(np.float64), max(1, geometry.bins // 64)
    edges = np.stack([views[:, :edge].mean(axis=1), views[:, -edge:].mean(axis=1)])
    center = None
    if len(views) >= _LEAST_VIEWS and views.max() > views.min():
        if np.ptp(edges) < 0.1 * np.ptp(views) and edges.min() < 0.3 * views.max():  # Air on both sides.
            # An imperfect flat field leaves an offset in the air, which would pull towards the middle.
            center = _by_mass(views - np.linspace(edges[0], edges[1], geometry.bins).T, geometry)
        elif not geometry.curvature:
            center = _by_mirroring(views, geometry.angles)
    if center is None or not 0 <= center <= geometry.bins - 1:
        raise InputError("the rotation axis cannot be found from these views; give --center COLUMN")
    return center


def _by_mass(views: np.ndarray, geometry: Geometry) -> float | None:
    """For an object that stays on the detector: a view's centre of mass follows a sinusoid around the axis.

    For a fan beam that holds only on average over a full turn.
    """
    angles, mass = geometry.angles, views.sum(axis=1)
    if (mass <= 0).any() or (geometry.curvature and view_cells(angles, 2 * np.pi)[1] is not None):
        return None
    sinusoid = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    return float(np.linalg.lstsq(sinusoid, views @ np.arange(geometry.bins) / mass)[0][0])


def _by_mirroring(views: np.ndarray, angles: np.ndarray) -> float | None:
    """For a larger object: opposite views are mirror images around the axis."""
    order = np.argsort(angles)
    angles, views = angles[order], ndimage.gaussian_filter1d(views[order], 2, axis=1, mode="nearest")
    gap = angles[0] + np.pi - angles[-1]
    if gap > _WIDEST_GAP:
        return None

    def view_at(angle: float) -> np.ndarray:
        """Also a little beyond the scan's ends, where the two halves meet."""
        after = int(np.clip(np.searchsorted(angles, angle), 1, len(angles) - 1))
        share = (angle - angles[after - 1]) / ((angles[after] - angles[after - 1]) or 1)
        return views[after - 1] + share * (views[after] - views[after - 1])

    places = [angles[0] - gap / 2] if gap >= 0 else np.linspace(angles[0], angles[-1] - np.pi, 8)
    ones, bins = np.ones(views.shape[1]), views.shape[1]
    difference, spread = np.zeros((2, 2 * bins - 1))
    overlap = signal.fftconvolve(ones, ones)
    for near, far in ((view_at(place), view_at(place + np.pi)) for place in places):
        # Entry k compares near[j] with far[k - j], which are mirror images if the axis is at k / 2.
        squares, sums = (signal.fftconvolve(near**power + far**power, ones) for power in (2, 1))
        difference += squares - 2 * signal.fftconvolve(near, far)
        spread += squares - sums**2 / (2 * overlap)
    cost = np.where(overlap > bins / 8, difference / np.maximum(spread, 1e-6 * spread.max()), np.inf)
    best = int(np.argmin(cost))
    before, at, after = cost[best - 1 : best + 2]
    return (
        float(best + (before - after) / (2 * (before + after - 2 * at))) / 2
        if np.isfinite(before + after)
        else None
    )
