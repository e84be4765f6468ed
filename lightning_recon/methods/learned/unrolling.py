"""One slice on its way through the cascade: the data step, and what the network is shown.

The data reach the network only as corrections in the image domain, whose meaning is the same for every
operator. All constants here are part of what trained weights expect, so a change needs a new `Recipe`.
"""

import math
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.methods.problem import Problem
from lightning_recon.networks.base import Network, to_channels
from lightning_recon.networks.cascade import CT_RECIPE
from lightning_recon.physics.intensity import unit_of
from lightning_recon.physics.linear_algebra import conjugate_gradient, inner_on_device, mean_of
from lightning_recon.physics.mri.fourier import smoothed_phase

_SMOOTHER = 16
"""How many times larger the penalty of the second, smoother correction is."""
_MARGIN, _FAINTEST = 8, 0.02
"""Pixels kept around the object, and the share of the brightness from which a value counts as object."""
_NOISE_AT_UNIT_PENALTY = 0.15
"""The relative noise at which the sharp correction's penalty equals the gain."""
_HALF_TRUSTED_NOISE = 0.05
"""The relative noise at which half of the correction is taken before the network sees it."""
_USUAL_UPDATE, _LEAST_CORRECTION = 0.03, 1e-4
"""The network's output is scaled by the geometric mean of the first and the correction's size."""
_USUAL_NOISE, _USUAL_CORRECTION, _LEAST_MISFIT, _LARGEST_CONDITION = 0.1, 0.02, 0.3, 4
"""These centre and limit the numbers that the network is conditioned on."""
_DETAIL_GAIN = 4
"""Brings the image's fine detail and the smooth correction to about size 1."""
_BANDS = ((0.1, 0.4), (0.02, 0.06))
"""The bands of high and low frequencies, in cycles a pixel, whose `_coverage` the network is told."""


@dataclass(frozen=True)
class Recipe:
    """What differs between generations of the data step. A network's config names the one it was trained with.

    Attributes:
        cg_steps: for the sharp correction.
        least_penalty: of that correction, over the gain. Clean data from several coils need a small one.
        start_steps: CG steps towards the least-squares image before the first stage, which unfold coils.
        removes_phase: show the network a complex image without its smooth phase.
        least_noise: the least relative noise that the network is told of. Its own error is never smaller.
        stops_runaway: end early, with a data step, once the residual is large and grows.
    """

    cg_steps: int
    least_penalty: float
    start_steps: int = 0
    removes_phase: bool = False
    least_noise: float = 0.0
    stops_runaway: bool = False


RECIPES = {
    1: Recipe(2, 0.3),
    2: Recipe(3, 0.03, start_steps=30, removes_phase=True, least_noise=0.004, stops_runaway=True),
    CT_RECIPE: Recipe(2, 0.3),
}
_SETTLING_STAGES, _RUNAWAY_GROWTH, _RUNAWAY_NOISE_LEVELS, _RUNAWAY_SHARE = 4, 1.05, 5.0, 0.06
"""After those stages, a residual runs away if it grows so, above that many noise levels and share of the data."""
_UNSEEN_DETAIL, _LEAST_START_PENALTY, _START_TOLERANCE = 0.2, 2e-4, 3e-3
"""For a recipe's `start_steps`: the assumed error of the first image, the least penalty, and CG's tolerance.

The error is relative to the brightness, and the penalty to the gain.
"""
_LEAST_SMOOTH_PENALTY, _LEAST_PRECONDITIONER = 4.8, 0.3
"""The least penalties of the smooth correction and of CG's preconditioner, as multiples of the gain.

With coils, the circulant approximation of AᴴA overshoots in places under a smaller one.
"""


@dataclass(frozen=True)
class Step:
    """The next image is `base` + `scale` * network(`features`, `conditions`), in units of the brightness."""

    base: Tensor
    scale: Tensor
    features: Tensor
    conditions: Tensor


class Unrolling:
    """The state of the cascade on one slice.

    Attributes:
        x: the current image, divided by `unit`.
    """

    def __init__(self, problem: Problem, network: Network, head_start: Tensor | None = None) -> None:
        """`head_start` is a TV image to begin from, which counts as the first stage."""
        self.problem, self.nonnegative, self.network = problem, problem.looks_nonnegative, network
        self.recipe = RECIPES[network.config["recipe"]]
        self._penalty = problem.gain * max(
            self.recipe.least_penalty, problem.relative_noise / _NOISE_AT_UNIT_PENALTY
        )
        start = problem.start if head_start is None else head_start
        if head_start is None and self.recipe.start_steps:
            descent = -problem.term.gradient(start)
            penalty = problem.gain * max(_LEAST_START_PENALTY, (problem.relative_noise / _UNSEEN_DETAIL) ** 2)
            start = start + self._correction(descent, penalty, self.recipe.start_steps, _START_TOLERANCE)
        if problem.relative_noise < self.recipe.least_noise:
            self.problem = replace(
                problem, noise=problem.noise * self.recipe.least_noise / problem.relative_noise
            )
        self.unit: Tensor | complex = unit_of(problem.start)
        if self.recipe.removes_phase and start.is_complex():
            self.unit = problem.brightness * smoothed_phase(start / problem.brightness)
        self.x = self._previous = start / self.unit
        self.stage = int(head_start is not None)
        noise_condition = math.log(self.problem.relative_noise / _USUAL_NOISE) / 2
        self._scan_conditions = start.real.new_tensor(
            [noise_condition, *band_coverage(problem.term.spectrum)]
        )
        self._misfits: list[Tensor] = []
        _ = problem.term.sample_count  # Counted now, so that no stage waits for it.

    @property
    def misfits(self) -> list[float]:
        """The residual over the noise level, before each stage."""
        return [float(misfit) for misfit in self._misfits]

    @property
    def image(self) -> Tensor:
        return self.x * self.unit

    @property
    def result(self) -> Tensor:
        """The image to give if this stage is the last."""
        return self.image

    def last_stage(self, stages: int) -> int:
        """Return where to stop, for a network that was trained for `stages`."""
        return stages

    def run(self, stages: int, mirrors: int = 1) -> None:
        """Run that many more stages. The last one averages over `mirrors` mirror images."""
        for left in reversed(range(stages)):
            step = self.data_step()
            if self.recipe.stops_runaway and self._runs_away():
                self.x = step.base
                return
            self.advance(step, 1 if left else mirrors)

    def _runs_away(self) -> bool:
        """Whether the stages have begun to leave the data, as on very clean scans with evenly spaced lines."""
        misfits, problem = self.misfits, self.problem
        if len(misfits) <= _SETTLING_STAGES or misfits[-1] <= max(
            _RUNAWAY_GROWTH * misfits[-2], _RUNAWAY_NOISE_LEVELS
        ):
            return False
        return misfits[-1] * problem.noise > _RUNAWAY_SHARE * problem.term.misfit(0 * problem.start)

    def _correction(self, descent: Tensor, penalty: float, steps: int, tolerance: float = 1e-4) -> Tensor:
        """Return about (AᴴWA + penalty)⁻¹ `descent`."""
        term = self.problem.term
        return conjugate_gradient(
            lambda v: term.normal(v) + penalty * v,
            descent,
            steps,
            tolerance,
            precondition=lambda v: term.approximate_inverse(
                v, max(penalty, _LEAST_PRECONDITIONER * self.problem.gain)
            ),
        )[0]

    def _corrections(self, descent: Tensor, smooth_penalty: float) -> tuple[Tensor, Tensor]:
        """Return the sharp correction and the smooth one."""
        sharp = self._correction(descent, self._penalty, self.recipe.cg_steps)
        return sharp, self.problem.term.approximate_inverse(descent, smooth_penalty)

    def data_step(self) -> Step:
        """Work out how the data would correct the current image, and return what the network is shown."""
        problem, term, x = self.problem, self.problem.term, self.x
        gradient, misfit = term.gradient_and_misfit(self.image)
        # At a brightness of 1, so that no product in CG underflows.
        descent, unit = -gradient / problem.brightness, self.unit / problem.brightness
        smooth_penalty = max(_SMOOTHER * self._penalty, _LEAST_SMOOTH_PENALTY * problem.gain)
        sharp, smooth = (one / unit for one in self._corrections(descent, smooth_penalty))
        size = _size(sharp).clamp(min=_LEAST_CORRECTION)
        scale = (_USUAL_UPDATE * size).sqrt()
        # Clean data are taken at their word. Of a noisy correction the network picks what it trusts.
        base = x + sharp / (1 + problem.relative_noise / _HALF_TRUSTED_NOISE)
        image, moved = to_channels(base[None])[0], x - self._previous
        detail = image - F.avg_pool2d(image, 5, 1, 2)
        # Products, because complex division is several times slower.
        gains = 1 / scale, _DETAIL_GAIN / scale, 1 / (_size(moved) + scale)
        others = torch.stack([gain * one for gain, one in zip(gains, (sharp, smooth, moved), strict=True)])
        self._misfits.append(misfit / problem.noise)
        noise_condition, *coverage = self._scan_conditions
        conditions = [
            noise_condition,
            (size / _USUAL_CORRECTION).log(),
            self._misfits[-1].clamp(min=_LEAST_MISFIT).log() / 2,
            *coverage,
            torch.full_like(size, 2 / (1 + self.stage)),
        ]
        features = torch.cat([image, _DETAIL_GAIN * detail, to_channels(others).flatten(0, 1)])
        return Step(
            base, scale, features, torch.stack(conditions).clamp(-_LARGEST_CONDITION, _LARGEST_CONDITION)
        )

    def advance(self, step: Step, mirrors: int = 1) -> None:
        """Take the learned step, averaged over `mirrors` mirror images. Each stage starts at another one."""
        turn = self.problem.operator.aliases_vertically()
        rows, columns = self._object_box()
        features, update = step.features[:, rows, columns], torch.zeros(())
        features = features.mT if turn else features
        for number in range(self.stage, self.stage + mirrors):
            flips = [axis for axis in (-1, -2) if number >> (-1 - axis) & 1]
            update = update + self.network(features.flip(flips)[None], step.conditions[None])[0].flip(flips)
        x = self.x.clone()
        x[rows, columns] = step.base[rows, columns] + step.scale / mirrors * (update.T if turn else update)
        self.x, self._previous = x.relu() if self.nonnegative else x, self.x
        self.stage += 1

    def _object_box(self) -> tuple[slice, slice]:
        """Return the rows and columns for the network: only a CT object's, once a stage has cleared the air."""
        if not (self.nonnegative and self.stage) or min(self.x.shape) < 8 * _MARGIN:
            return slice(None), slice(None)
        coarse = F.avg_pool2d(self.x.detach()[None], _MARGIN // 2, ceil_mode=True)[0] > _FAINTEST
        coarse = coarse.cpu()  # The one time in a stage that the host waits for the device.
        if not coarse.any():
            return slice(None), slice(None)
        spans = (coarse.any(dim=axis).nonzero()[[0, -1], 0] * (_MARGIN // 2) for axis in (1, 0))
        # Few distinct sizes, because convolutions are compiled anew for each.
        rows, columns = (
            slice(max(0, int(first) // _MARGIN - 1) * _MARGIN, (int(last) // _MARGIN + 2) * _MARGIN)
            for first, last in spans
        )
        return rows, columns


def _size(image: Tensor) -> Tensor:
    """Return the root mean square, on the device and without a gradient."""
    return (inner_on_device(image, image) / image.numel()).sqrt()


def band_coverage(spectrum: Tensor) -> list[float]:
    """How evenly the high and the low frequencies are measured, from -2 (hardly) to 2 (all alike)."""
    rows, columns = (torch.fft.fftfreq(side, device=spectrum.device) for side in spectrum.shape)
    radius = torch.hypot(rows[:, None], columns)
    bands = (spectrum[(radius > low) & (radius < high)] for low, high in _BANDS)
    return [4 * mean_of(band.sqrt()) ** 2 / mean_of(band) - 2 if band.any() else 0.0 for band in bands]
