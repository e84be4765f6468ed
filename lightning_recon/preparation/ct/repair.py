"""Filling in the samples of a sinogram that carry no information."""

import numpy as np

REPAIRED_WEIGHT = 0.01
"""The statistical weight of an interpolated sample, relative to a measured one."""


def interpolate_gaps(sinogram: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Replace in place the `(views, bins)` samples that are not `good`, from their neighbours in the view."""
    columns = np.arange(sinogram.shape[1])
    for view in np.flatnonzero(good.any(axis=1) & ~good.all(axis=1)):
        known = good[view]
        sinogram[view, ~known] = np.interp(columns[~known], columns[known], sinogram[view, known])
    return sinogram
