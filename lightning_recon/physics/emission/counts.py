"""The Poisson statistics of counted events, whatever unit they are stored in."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.physics.ct.noise_level import sinogram_noise

_MOST_COUNTS, _OFF_STEP = 1e5, 0.05
"""Up to that many counts a sample, single precision keeps a scaled count within that much of a whole number."""
_LEAST_LEVELS = 3
"""Fewer different values than this are evenly spaced by chance."""
_SMOOTHING, _LEAST_MEAN = 5, 0.1
"""A sample's mean is taken over that many views and bins, and as at least that share of a typical one."""


def count_size(data: Tensor) -> float | None:
    """Return the value of one count if `data` are whole multiples of it, which is 1 for plain counts."""
    levels = np.unique(np.append(data.numpy(force=True), 0)).astype(np.float64)
    if levels[0] < 0 or len(levels) < _LEAST_LEVELS:
        return None
    step = np.diff(levels).min()
    if levels[-1] > _MOST_COUNTS * step:
        return None
    for level in levels[1:]:  # Each multiple tells the step more exactly than the one before.
        if abs(level / step - (multiple := round(level / step))) > _OFF_STEP:
            return None
        step = level / multiple
    return float(step)


def local_mean(sinogram: Tensor) -> Tensor:
    """Return a smooth, positive estimate of each sample's mean, to which its variance is proportional."""
    smooth = F.avg_pool2d(sinogram[None], _SMOOTHING, 1, _SMOOTHING // 2, count_include_pad=False)[0].relu()
    typical = float(smooth.double().square().sum()) / (float(smooth.sum()) or 1.0)
    return smooth.clamp(min=_LEAST_MEAN * typical or 1.0)


def variance_over_mean(sinogram: Tensor) -> float:
    """Return the value of one count or, if corrections have hidden it, what the sinogram's scatter makes it."""
    return count_size(sinogram) or sinogram_noise(sinogram, local_mean(sinogram).reciprocal()) ** 2


def count_noise(sinogram: Tensor, weights: Tensor | None) -> float:
    """Return the standard deviation in a sample of weight 1 or, without weights, its root mean square."""
    size = variance_over_mean(sinogram)
    if weights is None:
        return (size * float(sinogram.relu().mean())) ** 0.5
    # Weighted by the counts, because rays that miss the object have no noise whatever their weight.
    shares = sinogram.relu() / (float(sinogram.relu().sum()) or 1.0)
    return (size * float(torch.sum(shares * weights * local_mean(sinogram)))) ** 0.5
