"""Using a 2-D prior on a volume."""

from collections.abc import Callable

import torch
from torch import Tensor

_THINNEST = 16
"""Pixels. A 2-D prior finds no structure in a narrower plane."""


def across_planes(apply: Callable[[Tensor], Tensor], image: Tensor, turn: int) -> Tensor:
    """Apply a function of `(H, W)` images to an image, or to each plane of a `(D, H, W)` volume.

    The planes' direction changes with `turn`, so that over a solver's iterations all three axes are smoothed.
    """
    if image.ndim == 2:
        return apply(image)
    axis = turn % 3 if min(image.shape) >= _THINNEST else int(torch.tensor(image.shape).argmin())
    return torch.stack([apply(plane) for plane in image.unbind(axis)], axis)
