"""The review's equation 3 with the hyperbola, over the eight neighbours of a pixel."""

from dataclasses import dataclass

import torch
from torch import Tensor

_NEIGHBOURS = ((0, 1, 1.0), (1, 0, 1.0), (1, 1, 0.5**0.5), (1, -1, 0.5**0.5))
"""Rows down, columns across, and one over the distance."""


def _pairs(down: int, across: int) -> tuple[tuple[slice, slice], tuple[slice, slice]]:
    """The pixels that have this neighbour, and those neighbours."""
    first, second = (
        (slice(max(0, -sign * down), -down if sign * down > 0 else None),
         slice(max(0, -sign * across), -abs(across) if sign * across > 0 else None))
        for sign in (1, -1)
    )  # fmt: skip
    return first, second


def differences(image: Tensor) -> Tensor:
    """`(4, H, W)` slopes, zero where the neighbour is outside."""
    slopes = image.new_zeros(len(_NEIGHBOURS), *image.shape)
    for slope, (down, across, nearness) in zip(slopes, _NEIGHBOURS, strict=True):
        here, there = _pairs(down, across)
        slope[here] = (image[there] - image[here]) * nearness
    return slopes


def differences_adjoint(slopes: Tensor) -> Tensor:
    image = torch.zeros_like(slopes[0])
    for slope, (down, across, nearness) in zip(slopes, _NEIGHBOURS, strict=True):
        here, there = _pairs(down, across)
        image[there].add_(slope[here], alpha=nearness)
        image[here].sub_(slope[here], alpha=nearness)
    return image


def differences_spectrum(like: Tensor) -> Tensor:
    """Of the periodic version of `differences_adjoint(differences(x))`, in FFT order."""
    rows, columns = (2 * torch.pi * torch.fft.fftfreq(side, device=like.device) for side in like.shape)
    waves = [
        n**2 * (2 - 2 * (down * rows[:, None] + across * columns).cos()) for down, across, n in _NEIGHBOURS
    ]
    return torch.stack(waves).sum(dim=0)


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
        """With Huber's curvature, whose parabola lies above the potential."""
        curvature = self.weight / self._height(u)
        return curvature * u, curvature
