"""The review's equation 3 with the hyperbola, over the eight neighbours of a pixel or the six of a voxel."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

_NEIGHBOURS = {2: ((0, 1), (1, 0), (1, 1), (1, -1)), 3: ((0, 0, 1), (0, 1, 0), (1, 0, 0))}
"""The steps to half of the neighbours, by the number of axes. Each costs several copies of the image."""


def neighbour_pairs(ndim: int) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...], float]]:
    """Yield for each neighbour the pixels that have it, those neighbours, and one over their distance."""
    for steps in _NEIGHBOURS[ndim]:
        here, there = (
            tuple(slice(int(sign * step < 0), -1 if sign * step > 0 else None) for step in steps)
            for sign in (1, -1)
        )
        yield here, there, 1 / math.hypot(*steps)


def differences(image: Tensor) -> Tensor:
    """`(4, H, W)` or `(3, D, H, W)` slopes, zero where the neighbour is outside."""
    slopes = image.new_zeros(len(_NEIGHBOURS[image.ndim]), *image.shape)
    for slope, (here, there, nearness) in zip(slopes, neighbour_pairs(image.ndim), strict=True):
        slope[here].copy_(image[there]).sub_(image[here]).mul_(nearness)
    return slopes


def differences_adjoint(slopes: Tensor) -> Tensor:
    image = torch.zeros_like(slopes[0])
    for slope, (here, there, nearness) in zip(slopes, neighbour_pairs(image.ndim), strict=True):
        image[there].add_(slope[here], alpha=nearness)
        image[here].sub_(slope[here], alpha=nearness)
    return image


def differences_spectrum(like: Tensor) -> Tensor:
    """Return the eigenvalues, in FFT order, of the periodic version of `differences_adjoint(differences(x))`."""
    axes = [2 * torch.pi * torch.fft.fftfreq(side, device=like.device) for side in like.shape]
    grids, spectrum = torch.meshgrid(*axes, indexing="ij"), torch.zeros(like.shape, device=like.device)
    for steps in _NEIGHBOURS[like.ndim]:
        phase = torch.stack([step * grid for step, grid in zip(steps, grids, strict=True) if step]).sum(dim=0)
        spectrum += (2 - 2 * phase.cos()) / math.hypot(*steps) ** 2
    return spectrum


@dataclass(frozen=True)
class Hyperbola:
    """`weight` * sqrt(|u|² + `delta`²): quadratic well below `delta`, and like TV well above."""

    weight: float
    delta: float

    def _height(self, u: Tensor) -> Tensor:
        return (u * u.conj()).real.add(self.delta**2).sqrt_()

    def value(self, u: Tensor) -> float:
        return self.weight * float(self._height(u).sub_(self.delta).sum(dim=-1).double().sum())

    def derivatives(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return the slopes, and Huber's curvature, whose parabola lies above the potential."""
        curvature = self.weight / self._height(u)
        return curvature * u, curvature
