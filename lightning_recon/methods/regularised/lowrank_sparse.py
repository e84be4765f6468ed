"""Dynamic MRI as low rank plus sparse: the review's equation 7 (Otazo, Candès and Sodickson, 2015)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from lightning_recon.methods.base import Method, Solution, empty_image, frozen, in_physical_coils
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.frames import (
    FramesTerm,
    even_term,
    falling_boosts,
    mean_over_time,
    median_noise,
    patch_threshold,
    series_of,
    still_image,
)
from lightning_recon.methods.iterative import Outcome
from lightning_recon.methods.needs import KSPACE
from lightning_recon.methods.problem import Problem
from lightning_recon.physics.mri.coils import CoilModel
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.stream import ScanStream
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.low_rank import LowRankPlusSparse, shrink_singular_values
from lightning_recon.priors.space_time import SpaceTimeSparsity, space_time_dictionary
from lightning_recon.solvers.fista import fista

_LOWRANK, _SPARSE = 1.0, 0.3
"""The default weights over the noise level; the first also over the root of the pixel count."""
_LEAST_NOISE = 0.005
"""Over the brightness. Cleaner data still need enough weight to clear their aliasing."""
_FIRST_BOOST = 20.0
"""Both weights start that many times higher, and fall to their value."""
_ITERATIONS = {"fourier": 100, "dictionary": 40}
_LOWRANK_WITH_DICTIONARY = 0.3
"""Over the codes' threshold and the root of the pixel count. Fitted on moving training images, as the next were."""
_PATCH_FRAMES, _FORGETTING = 8, 0.7
"""The frames that a patch spans, and the weight that the dictionary gives one stretch of them against the next."""


class _SumOfParts:
    """The data term of all frames, as a function of the stacked parts."""

    def __init__(self, problems: Sequence[Problem], unit: float) -> None:
        self.term = FramesTerm(list(map(even_term, problems)), unit)
        self.lipschitz = 2 * self.term.lipschitz

    def gradient(self, x: Tensor) -> Tensor:
        return self.term.gradient(x[0] + x[1]).expand_as(x)


@dataclass(frozen=True)
class LowRankSparse(Method):
    """Dynamic MRI: a low-rank background plus changes with few frequencies. Needs no training.

    Attributes:
        noise: standard deviation of a sample.
        lowrank_weight: of the nuclear norm, against ½ |Ax - y|².
        sparse_weight: of the l1 norm, or with a dictionary of the l0 norm.
        strength: multiplies both.
        sparsity: what the changes are sparse in: temporal frequency, or a dictionary of space-time patches that is
            learned from the scan. That is LASSI (Ravishankar et al., 2017), section V-B4 of the review.
    """

    operators = KSPACE
    takes_coils = True
    footprint = Footprint(images=1, data=1, all_slices=True)
    noise: float | None = None
    lowrank_weight: float | None = None
    sparse_weight: float | None = None
    strength: float = 1.0
    iterations: int | None = None
    sparsity: Literal["fourier", "dictionary"] = "fourier"

    def __call__(self, scan: Scan, library: Library) -> Solution:
        return next(self.over(ScanStream.of(scan), library))[1]

    def over(self, scans: ScanStream, library: Library) -> Iterator[tuple[Scan, Solution]]:
        places = series_of(scans, "lowrank-sparse")
        frames, solutions = scans.held(), dict[int, Solution]()
        for index, frame in enumerate(frames):
            if index not in solutions:
                (series,) = places[(places == index).any(axis=-1)].tolist()
                with frozen(frame.data.device):
                    solutions |= zip(series, self._solve_series([frames[n] for n in series]), strict=True)
            yield frame, solutions.pop(index)

    def _solve_series(self, frames: list[Scan]) -> list[Solution]:
        if not any(frame.data.any() for frame in frames):
            return [Solution(empty_image(frame)) for frame in frames]
        pooled = mean_over_time(frames)
        if not pooled.coils:
            return self._solve_frames(pooled, frames)
        model = CoilModel.of(pooled)
        pooled, *frames = map(model.sense_scan, (pooled, *frames))
        solutions = self._solve_frames(pooled, frames)
        return [in_physical_coils(one, model, frame) for one, frame in zip(solutions, frames, strict=True)]

    def _solve_frames(self, pooled: Scan, frames: list[Scan]) -> list[Solution]:
        still = Problem.of(pooled)
        problems = [Problem.of(frame, self.noise) for frame in frames]
        solve = self._with_dictionary if self.sparsity == "dictionary" else self._with_fourier
        parts, history, weights = solve(still, problems)
        estimates = {"noise": median_noise(problems), "iterations": len(history.series["change"]), **weights}
        return [
            Solution(x, estimates | {"misfit": problem.term.misfit(x)}, dict(history.series))
            for x, problem in zip(parts.sum(dim=0) * still.brightness, problems, strict=True)
        ]

    def _with_fourier(self, still: Problem, problems: list[Problem]) -> Outcome:
        """Return the two parts in units of the brightness, the history and the weights."""
        unit = still.brightness
        level = max(median_noise(problems), _LEAST_NOISE * unit)
        lowrank = self.strength * (self.lowrank_weight or _LOWRANK * level * still.start.numel() ** 0.5)
        sparse = self.strength * (self.sparse_weight or _SPARSE * level)
        start = (still.start / unit).expand(len(problems), -1, -1)
        parts, history = fista(
            _SumOfParts(problems, unit),
            LowRankPlusSparse(lowrank / unit, sparse / unit),
            torch.stack([start, 0 * start]),
            np.geomspace(1, _FIRST_BOOST, self.iterations or _ITERATIONS[self.sparsity])[::-1].tolist(),
        )
        return parts, history, {"lowrank_weight": lowrank, "sparse_weight": sparse}

    def _with_dictionary(self, still: Problem, problems: list[Problem]) -> Outcome:
        """As `_with_fourier`. The still image starts in the sparse part, where its patches say what it lacks."""
        unit, length = still.brightness, min(_PATCH_FRAMES, len(problems))
        term, threshold = _SumOfParts(problems, unit), patch_threshold(problems, unit)
        usual = _LOWRANK_WITH_DICTIONARY * threshold * still.start.numel() ** 0.5
        lowrank = self.strength * (self.lowrank_weight or usual)
        sparse = self.strength * (self.sparse_weight or threshold**2 / 2)
        patches = SpaceTimeSparsity(space_time_dictionary(length, _FORGETTING), length, sparse / unit**2)

        def prox(parts: Tensor, step: float) -> Tensor:
            return torch.stack(
                [shrink_singular_values(parts[0], step * lowrank / unit), patches(parts[1], step)]
            )

        start = (still_image(still) / unit).expand(len(problems), -1, -1)
        boosts = falling_boosts((2 * sparse) ** 0.5 / unit, self.iterations or _ITERATIONS[self.sparsity])
        parts, history = fista(term, prox, torch.stack([0 * start, start]), boosts)
        return parts, history, {"lowrank_weight": lowrank, "sparse_weight": sparse}
