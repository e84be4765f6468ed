"""One slice on its way through the cascade: the data step, and what the network is shown.

The data reach the network only as corrections in the image
domain, whose meaning is the same for every operator.
"""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_recon.methods.problem import Problem
from lightning_recon.networks.base import to_channels
from lightning_recon.physics.intensity import unit_of
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.solvers.cg import conjugate_gradient
from lightning_recon.solvers.history import norm

_CG_STEPS = 2
_SMOOTHER = 16
"""How many times larger the penalty of the second, smoother correction is."""
_MARGIN, _FAINTEST = 8, 0.02
"""Pixels kept around the object, and the faintest value that counts as object, over the brightness."""


@dataclass(frozen=True)
class Step:
    """The next image is `base` + `scale` * network(`features`, `conditions`), in units of the brightness."""

    base: Tensor
    scale: float
    features: Tensor
    conditions: Tensor


class Unrolling:
    """Attributes:
    x: the current image, divided by `unit`.
    misfits: the residual over the noise level, before each stage.
    """

    def __init__(self, problem: Problem, nonnegative: bool, head_start: Tensor | None = None) -> None:
        """`head_start` is a TV image to begin from, which counts as the first stage."""
        self.problem, self.nonnegative = problem, nonnegative
        self.unit = unit_of(problem.start)
        self.x = self._previous = (problem.start if head_start is None else head_start) / self.unit
        self.stage = int(head_start is not None)
        self._coverage = _coverage(problem.term.spectrum)
        self.misfits: list[float] = []

    @property
    def image(self) -> Tensor:
        return self.x * self.unit

    def take_over(self, other: "Unrolling") -> None:
        """Go on from where `other` stands, with this problem's data."""
        self.x, self._previous = (x * (other.unit / self.unit) for x in (other.x, other._previous))
        self.stage, self.misfits = other.stage, list(other.misfits)

    def run(self, network: nn.Module, stages: int, mirrors: int = 1) -> None:
        """`mirrors` is for the last stage."""
        for left in reversed(range(stages)):
            self.advance(network, self.data_step(), 1 if left else mirrors)

    def data_step(self) -> Step:
        problem, term, x = self.problem, self.problem.term, self.x
        gradient, misfit = term.gradient_and_misfit(self.image)
        descent = -gradient / self.unit
        penalty = problem.gain * max(0.3, problem.relative_noise / 0.15)
        sharp, _ = conjugate_gradient(
            lambda v: term.normal(v) + penalty * v,
            descent,
            _CG_STEPS,
            precondition=lambda v: term.approximate_inverse(v, penalty),
        )
        smooth = term.approximate_inverse(descent, _SMOOTHER * penalty)
        size = max(_rms(sharp), 1e-4)
        scale = math.sqrt(0.03 * size)
        # Clean data are taken at their word. Of a noisy correction the network picks what it trusts.
        base = x + sharp / (1 + problem.relative_noise / 0.05)
        image, moved = to_channels(base[None])[0], x - self._previous
        detail = image - F.avg_pool2d(image, 5, 1, 2)
        others = torch.stack([sharp / scale, 4 * smooth / scale, moved / (_rms(moved) + scale)])
        self.misfits.append(misfit / problem.noise)
        conditions = [
            math.log(problem.relative_noise / 0.1) / 2,
            math.log(size / 0.02),
            math.log(max(self.misfits[-1], 0.3)) / 2,
            *self._coverage,
            2 / (1 + self.stage),
        ]
        features = torch.cat([image, 4 * detail, to_channels(others).flatten(0, 1)])
        return Step(base, scale, features, features.new_tensor(conditions).clamp(-4, 4))

    def advance(self, network: nn.Module, step: Step, mirrors: int = 1) -> None:
        """Take the learned step, averaged over `mirrors` mirror images. Each stage starts at another one."""
        operator = self.problem.term.operator
        # Training masks leave out columns, so the aliasing must run along the rows.
        turn = isinstance(operator, CartesianFourier) and operator.skips_rows
        rows, columns = self._object_box()
        features, update = step.features[:, rows, columns], torch.zeros(())
        features = features.mT if turn else features
        for number in range(self.stage, self.stage + mirrors):
            flips = [axis for axis in (-1, -2) if number >> (-1 - axis) & 1]
            update = update + network(features.flip(flips)[None], step.conditions[None])[0].flip(flips)
        x = self.x.clone()
        x[rows, columns] = step.base[rows, columns] + step.scale / mirrors * (update.T if turn else update)
        self.x, self._previous = x.relu() if self.nonnegative else x, self.x
        self.stage += 1

    def _object_box(self) -> tuple[slice, slice]:
        """Once the first stage has cleared the air around a CT object, the network need not look at it."""
        if not (self.nonnegative and self.stage) or min(self.x.shape) < 8 * _MARGIN:
            return slice(None), slice(None)
        coarse = F.avg_pool2d(self.x.detach()[None], _MARGIN // 2, ceil_mode=True)[0] > _FAINTEST
        if not coarse.any():
            return slice(None), slice(None)
        spans = (coarse.any(dim=axis).nonzero()[[0, -1], 0] * (_MARGIN // 2) for axis in (1, 0))
        # Few distinct sizes, because convolutions are compiled anew for each.
        rows, columns = (
            slice(max(0, int(first) // _MARGIN - 1) * _MARGIN, (int(last) // _MARGIN + 2) * _MARGIN)
            for first, last in spans
        )
        return rows, columns


def _rms(image: Tensor) -> float:
    return norm(image) / image.numel() ** 0.5


def _coverage(spectrum: Tensor) -> list[float]:
    """How evenly the high and the low frequencies are measured, from -2 (hardly) to 2 (all alike)."""
    rows, columns = (torch.fft.fftfreq(side, device=spectrum.device) for side in spectrum.shape)
    radius = torch.hypot(rows[:, None], columns)
    bands = (spectrum[(radius > low) & (radius < high)] for low, high in ((0.1, 0.4), (0.02, 0.06)))
    return [4 * float(band.sqrt().mean() ** 2 / band.mean()) - 2 if band.any() else 0.0 for band in bands]
