"""Training patches and noise."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.physics.probing import random_array

_TRIES = 3
_EMPTY = 0.1
"""A patch counts as background up to a mean magnitude of this share of the brightness."""


def random_patches(images: Tensor, size: int, count: int, rng: np.random.Generator) -> Tensor:
    """`count` patches `(count, C, size, size)` of `(C, H, W)` images scaled to a brightness of 1.

    A patch that is empty in the first channel is drawn again, twice at most: background is easy to learn.
    """
    return cut_patches(images, size, patch_corners(images[0].abs().numpy(force=True), size, count, rng))


def patch_corners(
    magnitude: np.ndarray, size: int, count: int, rng: np.random.Generator
) -> list[tuple[int, int]]:
    """Return the top row and left column of each of `random_patches`, from the first channel's magnitude."""
    corners = []
    for _ in range(count):
        for _ in range(_TRIES):
            top, left = (int(rng.integers(max(0, side - size) + 1)) for side in magnitude.shape)
            if magnitude[top : top + size, left : left + size].sum() > _EMPTY * size**2:
                break
        corners.append((top, left))
    return corners


def cut_patches(images: Tensor, size: int, corners: list[tuple[int, int]]) -> Tensor:
    """Return the patches of `(C, H, W)` images at these corners. Small images are padded with zeros."""
    if min(images.shape[-2:]) < size:
        images = F.pad(images, (0, max(0, size - images.shape[-1]), 0, max(0, size - images.shape[-2])))
    return torch.stack([images[:, top : top + size, left : left + size] for top, left in corners])


def unit_noise(like: Tensor, seed: int) -> Tensor:
    """Return Gaussian noise of standard deviation 1, in the shape, type and place of `like`."""
    return random_array(like.shape, like.dtype, like.device, seed)
