"""Telling the views of an array from its other axes, by the consistency conditions of Helgason and Ludwig.

Every view of an object has the same sum, and its centre of mass follows a sinusoid around the rotation axis.
"""

import numpy as np

from lightning_recon.preparation.ct.air import as_attenuation, end_strips

_CLEAR_FIT_RATIO = 3
"""How many times better an unusual layout must fit than the usual one."""
_STEADY_SUM = 0.15
"""The most that the sums of views vary, relatively. A fan beam or beam hardening gives up to a tenth."""
_EMPTY = 0.2
"""The most that a line at the detector's end holds, relative to the fullest. A disc that fills 64 bins gives 0.18."""
_LEAST_VIEWS = 8
"""The sinusoid has three unknowns, and would fit fewer views by chance."""
_LEAST_SWING = 1e-3
"""A centre of mass that moves by less than this share of the detector's width is no evidence of rotation."""


def is_transposed(plane: np.ndarray) -> bool:
    """Return whether a sinogram is `(bins, views)`: its columns have one sum, and its outer rows see only air."""
    if min(plane.shape) < 2:
        return False
    views = as_attenuation(plane.T)
    profile = views.mean(axis=0)
    if not views.any() or min(abs(profile[0]), abs(profile[-1])) > _EMPTY * np.abs(profile).max():
        return False
    variation = _variation(views.sum(axis=1))
    return variation < _STEADY_SUM and _CLEAR_FIT_RATIO * variation < _variation(profile)


def has_steadier_columns(plane: np.ndarray) -> bool:
    """Return whether the sums of a sinogram's columns vary less than those of its rows, as those of views do."""
    return bool(plane.mean(axis=0).std() < plane.mean(axis=1).std())


def _variation(sums: np.ndarray) -> float:
    return float(sums.std() / abs(sums.mean())) if sums.mean() else np.inf


def views_run_along(lines: np.ndarray, angles: list[np.ndarray], usual: int) -> int:
    """Return whether axis 0 or 1 of a 3-D array holds the views; `usual` unless the other clearly does.

    The last axis holds the bins. `angles` has each of the two axes' angles in radians, should it be the views.
    """
    other, bins = 1 - usual, lines.shape[-1]
    values = as_attenuation(lines.reshape(-1, bins)).reshape(lines.shape)
    profile = np.abs(values.mean(axis=(0, 1)))
    is_cut_off = max(profile[strip].min() for strip in end_strips(bins)) > _EMPTY * profile.max()
    if lines.shape[other] < _LEAST_VIEWS or is_cut_off or not values.sum():
        return usual
    sums, moments = values.sum(axis=-1), values @ np.linspace(-0.5, 0.5, bins)
    scale = np.abs(sums).mean()

    def fit(axis: int) -> tuple[float, float]:
        """Return how far the conditions are missed, and how far the centre of mass swings."""
        mass, moment = (np.moveaxis(one, axis, 0) / scale for one in (sums, moments))
        waves = np.column_stack([np.cos(angles[axis]), np.sin(angles[axis])])
        unexplained = np.eye(len(waves)) - waves @ np.linalg.pinv(waves)
        steady, rest = unexplained @ np.broadcast_to(mass.mean(axis=0), mass.shape), unexplained @ moment
        # All slices share one rotation axis, whose offset adds a multiple of each one's mass.
        rest = rest - steady * np.vdot(steady, rest) / (np.vdot(steady, steady) or 1)
        miss = np.sqrt(np.mean(rest**2) + mass.var(axis=0).mean() * np.var(np.linspace(-0.5, 0.5, bins)))
        return float(miss), float(np.sqrt(moment.var(axis=0).mean()))

    (usual_miss, usual_swing), (other_miss, other_swing) = fit(usual), fit(other)
    if other_swing < max(_CLEAR_FIT_RATIO * other_miss, _LEAST_SWING):
        return usual
    stands_still = lines.shape[usual] < _LEAST_VIEWS and _CLEAR_FIT_RATIO * usual_swing < other_swing
    return other if stands_still or usual_miss > _CLEAR_FIT_RATIO * other_miss else usual
