"""Finding the rotation axis from rays that measure one line from both of its ends."""

import numpy as np
from scipy import ndimage, signal

from lightning_recon.physics.ct.geometry import Geometry

_WIDEST_GAP = np.deg2rad(6.1)
"""Views further apart than this are not interpolated or extrapolated. It admits 30 views a half turn."""
_SMOOTHING_BINS = 2
"""Standard deviation of the blur that keeps noise from deciding the match."""
_MOST_PAIRS, _MANY_PAIRS = 32, 8
"""The most pairs of opposite views that are compared, and from how many on a narrow overlap is trusted."""
_LEAST_OVERLAP, _LEAST_OVERLAP_OF_MANY, _LEAST_OVERLAP_BINS = 1 / 4, 1 / 32, 8
"""Shares of the detector. A narrower overlap can match by chance, though hardly in many pairs at once."""
_FEATURELESS = 1e-4
"""An overlap with less than this share of the views' variance is air, which matches anywhere."""
_WORST_MATCH = 0.4
"""The highest cost, 1 minus the correlation, that counts as a match. Unrelated views cost 1 or more."""
_LEAST_RUNNER_UP_RATIO = 2
"""A match is ambiguous if another place costs less than this many times as much."""


def opposite_views(views: np.ndarray, geometry: Geometry) -> tuple[np.ndarray, np.ndarray] | None:
    """Return two `(pairs, bins)` arrays of smoothed parallel views half a turn apart, if the scan has any.

    A fan's rays are sorted into parallel views. A wrong `geometry.center` turns both views of a pair alike.
    """
    turn = geometry.angles % (2 * np.pi)
    order = np.argsort(turn)
    turn = np.concatenate([turn[order] + laps * 2 * np.pi for laps in (-1, 0, 1, 2)])
    order, columns = np.tile(order, 4), np.arange(geometry.bins)
    fan = np.arctan(geometry.curvature * geometry.offsets)

    def is_measured(angles: np.ndarray) -> np.ndarray:
        after = np.searchsorted(turn, angles)
        behind, ahead = angles - turn[after - 1], turn[after] - angles
        return (behind + ahead < _WIDEST_GAP) | (np.minimum(behind, ahead) < 1e-4)

    def interpolate(angles: np.ndarray) -> np.ndarray:
        after = np.searchsorted(turn, wanted := angles[:, None] + fan)
        share = (wanted - turn[after - 1]) / (turn[after] - turn[after - 1])
        return (1 - share) * views[order[after - 1], columns] + share * views[order[after], columns]

    own = turn[len(views) : 2 * len(views)]
    needed = own[:, None] + np.add.outer([0, np.pi], [fan[0], 0, fan[-1]]).ravel()
    paired, blur = own[is_measured(needed).all(axis=1)], float(_SMOOTHING_BINS)
    if len(paired):
        paired = paired[:: -(-len(paired) // _MOST_PAIRS)]
        near, far = interpolate(paired), interpolate(paired + np.pi)
    else:
        first = int(np.argmax(np.diff(turn[: len(views) + 1]))) + 1
        last = first + len(views) - 1
        gap = turn[first] + np.pi - turn[last]
        if geometry.curvature or not 0 <= gap < _WIDEST_GAP:
            return None
        # The two ends of half a turn are continued until they meet, which holds only for what moves
        # by less than its width.
        near, far = (
            views[order[[end]]]
            + (views[order[[end]]] - views[order[[inner]]])
            * gap
            / 2
            / max(abs(turn[end] - turn[inner]), gap / 2, 1e-9)
            for end, inner in ((first, first + 1), (last, last - 1))
        )
        blur = max(blur, gap * geometry.bins / 2)
    near, far = ndimage.gaussian_filter1d(np.stack([near, far]).astype(np.float64), blur, mode="nearest")
    return near, far


def mirror_column(near: np.ndarray, far: np.ndarray) -> tuple[float, float] | None:
    """Return the column in which opposite views mirror each other and its standard error, if one stands out."""
    pairs, bins = near.shape
    near, far = near - near.mean(), far - near.mean()
    # Entry k compares near[j] with far[k - j], which are mirror images if the axis is at k / 2.
    ones = np.ones((1, bins))
    overlap = np.minimum(np.arange(1, 2 * bins), np.arange(2 * bins - 1, 0, -1))
    squares = signal.fftconvolve((near**2 + far**2).sum(axis=0), ones[0])
    difference = squares - 2 * signal.fftconvolve(near, far, axes=1).sum(axis=0)
    spread = squares - (signal.fftconvolve(near + far, ones, axes=1) ** 2).sum(axis=0) / (2 * overlap)
    if not (variance := near.var(axis=1).sum() + far.var(axis=1).sum()) > 0:
        return None
    floor = _FEATURELESS * variance * overlap
    cost = (difference + floor) / (spread + floor)
    least = bins * (_LEAST_OVERLAP_OF_MANY if pairs >= _MANY_PAIRS else _LEAST_OVERLAP)
    dips = signal.argrelmin(cost)[0]
    dips = dips[overlap[dips] >= max(least, _LEAST_OVERLAP_BINS)]
    if not len(dips):
        return None
    best, *rivals = dips[np.argsort(cost[dips])]
    if cost[best] > _WORST_MATCH or (rivals and cost[rivals[0]] < _LEAST_RUNNER_UP_RATIO * cost[best]):
        return None
    before, at, after = cost[best - 1 : best + 2]
    curvature = before + after - 2 * at
    # What is left of the difference is smooth, and much the same in all pairs, so it has few free values.
    free_values = max(1, overlap[best] / (8 * _SMOOTHING_BINS)) * np.sqrt(pairs)
    vertex, error = best + (before - after) / (2 * curvature), np.sqrt(2 * at / curvature / free_values)
    return float(vertex) / 2, float(error) / 2
