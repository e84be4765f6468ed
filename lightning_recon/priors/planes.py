"""Using a 2-D prior on a volume."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_recon.physics.heap import large_zeros

_THINNEST = 16
"""The narrowest plane, in pixels, in which a 2-D prior finds structure."""


def across_planes(apply: Callable[[Tensor], Tensor], image: Tensor, turn: int) -> Tensor:
    """Apply a function of `(H, W)` images to an image, or to each plane of a `(D, H, W)` volume.

    The planes' direction changes with `turn`, so that over a solver's iterations all three axes are smoothed.
    """
    if image.ndim == 2:
        return apply(image)
    axis = turn % 3 if min(image.shape) >= _THINNEST else int(torch.tensor(image.shape).argmin())
    return along_axis(apply, image, axis)


def along_axis(apply: Callable[[Tensor], Tensor], volume: Tensor, axis: int) -> Tensor:
    """Apply a function of `(H, W)` images to each plane that lies across this axis."""
    result = large_zeros(volume)
    for index in range(volume.shape[axis]):
        result.select(axis, index).copy_(apply(volume.select(axis, index)))
    return result
