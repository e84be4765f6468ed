"""Training patches and noise."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

_TRIES = 3


def random_patches(images: Tensor, size: int, count: int, rng: np.random.Generator) -> Tensor:
    """`count` patches `(count, C, size, size)` of `(C, H, W)` images scaled to a brightness of 1.

    A patch that is empty in the first channel is drawn again, twice at most: background is easy to learn.
    """
    if min(images.shape[-2:]) < size:
        images = F.pad(images, (0, max(0, size - images.shape[-1]), 0, max(0, size - images.shape[-2])))
    patches = []
    for _ in range(count):
        for _ in range(_TRIES):
            top, left = (rng.integers(side - size + 1) for side in images.shape[-2:])
            patch = images[:, top : top + size, left : left + size]
            if patch[0].abs().mean() > 0.1:
                break
        patches.append(patch)
    return torch.stack(patches)


def unit_noise(like: Tensor, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(like.shape, dtype=like.dtype, generator=generator).to(like.device)
