"""Iterative algorithms unrolled into networks, with new parameters in each stage (the review's V-F and VI-A).

Untrained, each is a few iterations of its algorithm. Equation numbers are the review's.
"""

from typing import Protocol

import torch
from torch import Tensor, nn

from lightning_recon.errors import InputError, require_choice
from lightning_recon.networks.base import Network
from lightning_recon.networks.convolution import convolution_math, convolve
from lightning_recon.networks.filter_bank import FilterBank, LearnedShrinkage, Positive, SoftThreshold

_THRESHOLD = 0.05
"""Where shrinkage starts out, over the brightness: about the size of streaks and aliasing."""
_BCD_THRESHOLD = 0.2
"""BCD-Net starts higher, as no multiplier or code adds up its stages' shrinkage."""
_PENALTY = 0.3
"""Where a data step's penalty starts out, over the mean eigenvalue of AᴴA."""
_MEMORY, _WIDTH = 5, 32
"""The primal and dual variables, and the hidden channels, of Adler and Öktem's network."""
_USUAL_ERROR = 0.1
"""Over the brightness. Residuals and updates are divided by it, so that convolutions work on values near 1."""
_LARGEST_KERNEL = 15


class DataTerm(Protocol):
    """What a network may ask about ½ |Ax - y|². Images are `(planes, parts, H, W)`, of brightness 1."""

    start: Tensor

    def residual(self, x: Tensor) -> Tensor:
        """Return Ax - y as real `(N, 1, h, w)` planes, of about the size of the image's error."""

    def back_project(self, residual: Tensor) -> Tensor:
        """Return the gradient that belongs to a `residual`."""

    def gradient(self, x: Tensor) -> Tensor:
        """Return the gradient, scaled so that a step of length 1 is stable."""

    def proximal(self, v: Tensor, penalty: Tensor, start: Tensor) -> Tensor:
        """Go from `start` towards argmin ½ |Ax - y|² + penalty/2 |x - v|², where AᴴA has a mean eigenvalue of 1."""

    def constrain(self, x: Tensor) -> Tensor:
        """Return `x` without negative values, if the object can have none."""


State = tuple[Tensor, ...]
"""The image, and then whatever else an algorithm hands from stage to stage."""


class VarNetStage(nn.Module):
    """A gradient step on equations 22 and 23: x - Σ Kᵢᵀ Φᵢ'(Kᵢ x) - λ Aᴴ(Ax - y) (Hammernik et al., 2018)."""

    def __init__(self, channels: int, size: int) -> None:
        super().__init__()
        self.filters, self.derivative = FilterBank(size), LearnedShrinkage(size**2, _THRESHOLD)
        self.step = Positive(1.0)

    def forward(self, term: DataTerm, x: Tensor) -> State:
        prior = self.filters.transposed(self.derivative(self.filters(x)))
        return (term.constrain(x - prior - self.step() * term.gradient(x)),)


class ListaStage(nn.Module):
    """An ISTA step on a convolutional sparse code z, with x = Dz (Gregor and LeCun, 2010).

    The code becomes soft(z - W Aᴴ(Ax - y)). W, D and the thresholds are learned.
    """

    def __init__(self, channels: int, size: int) -> None:
        super().__init__()
        self.encoder, self.dictionary = FilterBank(size), FilterBank(size)
        self.excess, self.step = SoftThreshold(size**2, _THRESHOLD / 2), Positive(1.0)

    def forward(self, term: DataTerm, x: Tensor, code: Tensor | None = None) -> State:
        descent = -self.step() * term.gradient(x)
        moved = self.encoder(x + descent) if code is None else code + self.encoder(descent)
        code = moved - self.excess(moved)
        return term.constrain(self.dictionary.transposed(code)), code


class AdmmNetStage(nn.Module):
    """ADMM's shrinkage, multiplier and image updates for the split z = Kx (Yang et al., 2016).

    The image update takes its own filters to be a tight frame, which leaves a proximal step on the data term.
    """

    def __init__(self, channels: int, size: int) -> None:
        super().__init__()
        self.filters, self.synthesis = FilterBank(size), FilterBank(size)
        self.excess = LearnedShrinkage(size**2, _THRESHOLD / 2)
        self.rate, self.penalty = Positive(1.0), Positive(_PENALTY)

    def forward(self, term: DataTerm, x: Tensor, multiplier: Tensor | float = 0.0) -> State:
        gap = self.excess(self.filters(x) + multiplier) - multiplier  # Kx - z
        updated = multiplier + self.rate() * gap
        target = x - self.synthesis.transposed(gap + updated)
        return term.constrain(term.proximal(target, self.penalty(), x)), updated


class BcdNetStage(nn.Module):
    """Equation 21 with soft thresholds and matched filters (Chun and Fessler, 2018).

    Kᵀ soft(Kx) is computed as x less what the thresholds remove. For a tight frame that is the same.
    """

    def __init__(self, channels: int, size: int) -> None:
        super().__init__()
        self.filters, self.excess = FilterBank(size), SoftThreshold(size**2, _BCD_THRESHOLD)
        self.penalty = Positive(_PENALTY)

    def forward(self, term: DataTerm, x: Tensor) -> State:
        denoised = x - self.filters.transposed(self.excess(self.filters(x)))
        return (term.constrain(term.proximal(denoised, self.penalty(), x)),)


class _ThreeLayers(nn.Module):
    """A small CNN that starts out giving zeros."""

    def __init__(self, inputs: int, outputs: int, size: int) -> None:
        super().__init__()
        self.first, self.second, self.last = (
            nn.Conv2d(a, b, size, padding=size // 2)
            for a, b in ((inputs, _WIDTH), (_WIDTH, _WIDTH), (_WIDTH, outputs))
        )
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)

    def forward(self, *features: Tensor) -> Tensor:
        x = torch.cat(features, dim=1)
        with convolution_math(x):
            x = convolve(self.second, convolve(self.first, x, relu=True), relu=True)
            return convolve(self.last, x).float()


class PrimalDualStage(nn.Module):
    """One CNN updates variables among the data, and another those among the images (Adler and Öktem, 2018).

    The first dual variable is back-projected, and the first primal one is the image. The others are memory.
    """

    def __init__(self, channels: int, size: int) -> None:
        super().__init__()
        self.dual = _ThreeLayers(_MEMORY + 1, _MEMORY, size)
        self.primal = _ThreeLayers((_MEMORY + 1) * channels, _MEMORY * channels, size)
        self.step = Positive(1.0)

    def forward(
        self, term: DataTerm, x: Tensor, memory: Tensor | None = None, dual: Tensor | None = None
    ) -> State:
        residual, parts = term.residual(x) / _USUAL_ERROR, x.shape[1]
        if memory is None or dual is None:
            memory, dual = x.repeat(1, _MEMORY - 1, 1, 1), residual.repeat(1, _MEMORY, 1, 1)
        dual = torch.cat([residual, dual[:, 1:]], dim=1) + self.dual(dual, residual)
        gradient = term.back_project(dual[:, :1])
        update = self.primal(x, memory, gradient)
        x = x + _USUAL_ERROR * (update[:, :parts] - self.step() * gradient)
        return term.constrain(x), memory + update[:, parts:], dual


PRESETS: dict[str, tuple[type[nn.Module], int, int]] = {
    "varnet": (VarNetStage, 10, 5),
    "lista": (ListaStage, 10, 5),
    "admm-net": (AdmmNetStage, 10, 5),
    "bcd-net": (BcdNetStage, 10, 5),
    "primal-dual": (PrimalDualStage, 10, 3),
}
"""Each one's stage, and its default number of stages and side of a filter."""


class UnrolledNet(Network):
    """Turns a `DataTerm` into an image. It knows the operator only through that, so it runs on any.

    Args:
        channels: 1 for real images, 2 for complex ones.
    """

    def __init__(
        self, channels: int, preset: str, stages: int | None = None, kernel_size: int | None = None
    ) -> None:
        require_choice("preset", preset, PRESETS)
        stage, usual_stages, usual_size = PRESETS[preset]
        stages, size = stages or usual_stages, usual_size if kernel_size is None else kernel_size
        if size not in range(3, _LARGEST_KERNEL + 1, 2):
            raise InputError(f"kernel_size is {size}; give an odd number from 3 to {_LARGEST_KERNEL}")
        super().__init__(channels=channels, preset=preset, stages=stages, kernel_size=size)
        self.stages = nn.ModuleList(stage(channels, size) for _ in range(stages))

    def forward(self, term: DataTerm) -> Tensor:
        state: State = (term.start,)
        for stage in self.stages:
            state = stage(term, *state)
        return state[0]
