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


def average(
    patches: Tensor, shape: tuple[int, ...], side: int, stride: int = 1, counts: Tensor | None = None
) -> Tensor:
    """The image that is closest to `patches`. With `(N,)` `counts`, each is the sum of that many versions."""
    weights = (patches.new_ones(1) if counts is None else counts)[:, None].expand_as(patches[:1])
    sums, totals = (_add_up(planes, shape, side, stride) for planes in (patches, weights))
    return from_channels((sums / totals)[None])[0]


def _add_up(patches: Tensor, shape: tuple[int, ...], side: int, stride: int) -> Tensor:
    """The adjoint of `extract`, as `(C, H, W)`. One axis after the other is three times as quick as `F.fold`."""
    (height, width), channels = shape, len(patches)
    rows, columns = (torch.arange(n + side - 1, device=patches.device) % n for n in shape)
    squares = patches.reshape(channels, -(-height // stride), -1, side, side)
    strips = patches.new_zeros(channels, len(rows), squares.shape[2], side)
    for row in range(side):
        strips[:, row : row + height : stride].add_(squares[..., row, :])
    sums = patches.new_zeros(channels, len(rows), len(columns))
    for column in range(side):
        sums[..., column : column + width : stride].add_(strips[..., column])
    sums = sums.new_zeros(channels, height, len(columns)).index_add_(1, rows, sums)
    return sums.new_zeros(channels, height, width).index_add_(2, columns, sums)


def cosines(side: int, count: int) -> Tensor:
    """`(count², side²)` unit rows of a 2-D cosine basis. With `count` above `side` it is overcomplete."""
    waves = torch.cos(torch.outer(torch.arange(count) / count, torch.arange(side) + 0.5) * torch.pi)
    return F.normalize(torch.kron(waves, waves), dim=1)


def haar(length: int) -> Tensor:
    """The orthonormal 1-D Haar wavelets as rows, the constant first. An odd stretch splits into unequal halves."""
    rows, stretches = [torch.ones(length)], [(0, length)]
    for start, stop in stretches:
        if stop - start > 1:
            middle, row = (start + stop) // 2, torch.zeros(length)
            row[start:middle], row[middle:stop] = stop - middle, start - middle
            rows.append(row)
            stretches += [(start, middle), (middle, stop)]
    return F.normalize(torch.stack(rows), dim=1)


class PatchSparsity:
    """The penalty `weight` * the mean over a pixel's patches of their l0 norms, by hard thresholding.

    Args:
        unit: the object's brightness. Models see patches in this unit.
    """

    def __init__(self, model: PatchModel, side: int, weight: float, unit: float) -> None:
        self.model, self.side, self.weight, self.unit = model, side, weight, unit

    def threshold(self, step: float) -> float:
        """Return the hard threshold of a proximal step, in the model's unit."""
        return (2 * self.weight * step) ** 0.5 / self.unit

    def __call__(self, image: Tensor, step: float) -> Tensor:
        stride = 1 if image.numel() <= _MOST_PATCHES else min(2, self.side)
        patches = extract(image / self.unit, self.side, stride)
        means = patches.mean(dim=2, keepdim=True)
        modelled = self.model(patches - means, self.threshold(step)) + means
        return average(modelled, image.shape, self.side, stride) * self.unit
