"""Priors on an image's overlapping patches, as proximal maps."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.networks.base import from_channels, to_channels

_MOST_PATCHES = 110_000

PatchModel = Callable[[Tensor, float], Tensor]
"""From `(C, N, pixels)` patches and a threshold to the model's version of them. The two channels of a
complex image share one real model and one support."""


def extract(image: Tensor, side: int, stride: int = 1) -> Tensor:
    """`(C, N, side²)`, wrapping around the borders, so that every pixel is in equally many patches."""
    rows, columns = (torch.arange(n + side - 1, device=image.device) % n for n in image.shape)
    wrapped = to_channels(image[rows][:, columns][None])[0]
    return wrapped.unfold(1, side, stride).unfold(2, side, stride).reshape(len(wrapped), -1, side * side)


def average(patches: Tensor, shape: tuple[int, ...], side: int, stride: int = 1) -> Tensor:
    """The image that is closest to `patches`."""
    rows, columns = (torch.arange(n + side - 1, device=patches.device) for n in shape)
    planes = torch.cat([patches, torch.ones_like(patches[:1])]).mT
    sums = F.fold(planes, (len(rows), len(columns)), side, stride=stride)[:, 0]
    sums = sums.new_zeros(len(sums), shape[0], len(columns)).index_add_(1, rows % shape[0], sums)
    sums = sums.new_zeros(len(sums), *shape).index_add_(2, columns % shape[1], sums)
    return from_channels((sums[:-1] / sums[-1])[None])[0]


def cosines(side: int, count: int) -> Tensor:
    """`(count², side²)` unit rows of a 2-D cosine basis. With `count` above `side` it is overcomplete."""
    waves = torch.cos(torch.outer(torch.arange(count) / count, torch.arange(side) + 0.5) * torch.pi)
    return F.normalize(torch.kron(waves, waves), dim=1)


class PatchSparsity:
    """The penalty `weight` * the mean over a pixel's patches of their l0 norms, by hard thresholding.

    Args:
        unit: the object's brightness. Models see patches in this unit.
    """

    def __init__(self, model: PatchModel, side: int, weight: float, unit: float) -> None:
        self.model, self.side, self.weight, self.unit = model, side, weight, unit

    def __call__(self, image: Tensor, step: float) -> Tensor:
        stride = 1 if image.numel() <= _MOST_PATCHES else min(2, self.side)
        patches = extract(image / self.unit, self.side, stride)
        means = patches.mean(dim=2, keepdim=True)
        modelled = self.model(patches - means, (2 * self.weight * step) ** 0.5 / self.unit) + means
        return average(modelled, image.shape, self.side, stride) * self.unit
