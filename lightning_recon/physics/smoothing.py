"""Gaussian smoothing of images, on any device."""

import numpy as np
import torch.nn.functional as F
from torch import Tensor


def gaussian_blur(images: Tensor, sigma: float, radius: int, edges: str = "reflect") -> Tensor:
    """Return `(N, H, W)` images under a Gaussian of `sigma` pixels that is cut off at `radius`.

    `edges` is `F.pad`'s mode. Sums of shifted copies, one axis at a time, are several times faster on a CPU than a
    one-channel convolution.
    """
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    first, *others = (weights / weights.sum()).tolist()
    result = F.pad(images, [radius] * 4, mode=edges)
    for axis in (-2, -1):
        source, side = result, images.shape[axis]
        result = source.narrow(axis, 0, side) * first
        for shift, weight in enumerate(others, 1):
            result.add_(source.narrow(axis, shift, side), alpha=weight)
    return result
