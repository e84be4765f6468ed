"""Dynamic MRI as low rank plus sparse: the review's equation 7 (Otazo, Candès and Sodickson, 2015)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.methods.base import Method, Solution, empty_image, frozen, in_physical_coils
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.needs import KSPACE
from lightning_recon.methods.problem import Problem
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.mri.coils import CoilModel
from lightning_recon.physics.mri.non_cartesian import NonCartesianFourier
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.stream import ScanStream
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.low_rank import LowRankPlusSparse
from lightning_recon.solvers.fista import fista
from lightning_recon.solvers.least_squares import LeastSquares

_LOWRANK, _SPARSE = 1.0, 0.3
"""The default weights over the noise level; the first also over the root of the pixel count."""
_LEAST_NOISE = 0.005
"""Over the brightness. Cleaner data still need enough weight to clear their aliasing."""
_FIRST_BOOST = 20.0
"""Both weights start that many times higher, and fall to their value."""


class _EvenlyWeighted(LeastSquares):
    """The data term of shots, with the crowded centre of k-space weighted down. Else gradient steps crawl."""

    def __init__(self, operator: NonCartesianFourier, data: Tensor) -> None:
        super().__init__(operator, data, operator.covered_areas(data.device))
        self._normal = operator.even_normal()

    def normal(self, x: Tensor) -> Tensor:
        return self._normal(x)


def _even_term(problem: Problem) -> LeastSquares:
    if isinstance(problem.operator, NonCartesianFourier) and problem.term.weights is None:
        return _EvenlyWeighted(problem.operator, problem.term.data)
    return problem.term


class _SumOfParts:
    """The data term of all frames, as a function of the stacked parts."""

    def __init__(self, terms: Sequence[LeastSquares], unit: float) -> None:
        self.terms, self.lipschitz = terms, 2 * max(term.lipschitz for term in terms)
        self._pulls = [term.back_projection / unit for term in terms]

    def gradient(self, x: Tensor) -> Tensor:
        frames = zip(self.terms, x[0] + x[1], self._pulls, strict=True)
        return torch.stack([term.normal(frame) - pull for term, frame, pull in frames]).expand_as(x)


@dataclass(frozen=True)
class LowRankSparse(Method):
    """Dynamic MRI: a low-rank background plus changes with few frequencies. Needs no training.

    Attributes:
        noise: standard deviation of a sample.
        lowrank_weight: of the nuclear norm, against ½ |Ax - y|².
        sparse_weight: of the l1 norm.
        strength: multiplies both.
    """

    operators = KSPACE
    takes_coils = True
    footprint = Footprint(images=1, data=1, all_slices=True)
    noise: float | None = None
    lowrank_weight: float | None = None
    sparse_weight: float | None = None
    strength: float = 1.0
    iterations: int = 100

    def __call__(self, scan: Scan, library: Library) -> Solution:
        return next(self.over(ScanStream.of(scan), library))[1]

    def over(self, scans: ScanStream, library: Library) -> Iterator[tuple[Scan, Solution]]:
        places = np.arange(len(scans)).reshape(scans.leading_shape or 1)
        places = np.moveaxis(places, scans.first.time_axis % places.ndim, -1)
        if places.shape[-1] < 2:
            raise InputError(
                "lowrank-sparse needs several frames; give --axes time,y,x or --frames, or use --method auto"
            )
        frames, solutions = scans.held(), dict[int, Solution]()
        for index, frame in enumerate(frames):
            if index not in solutions:
                (series,) = places[(places == index).any(axis=-1)].reshape(1, -1).tolist()
                with frozen(frame.data.device):
                    solutions |= zip(series, self._solve_series([frames[n] for n in series]), strict=True)
            yield frame, solutions.pop(index)

    def _solve_series(self, frames: list[Scan]) -> list[Solution]:
        if not any(frame.data.any() for frame in frames):
            return [Solution(empty_image(frame)) for frame in frames]
        pooled = _mean_over_time(frames)
        if not pooled.coils:
            return self._solve_frames(pooled, frames)
        model = CoilModel.of(pooled)
        pooled, *frames = map(model.sense_scan, (pooled, *frames))
        solutions = self._solve_frames(pooled, frames)
        return [in_physical_coils(one, model, frame) for one, frame in zip(solutions, frames, strict=True)]

    def _solve_frames(self, pooled: Scan, frames: list[Scan]) -> list[Solution]:
        still = Problem.of(pooled)
        problems = [Problem.of(frame, self.noise) for frame in frames]
        noise, unit = (
            float(np.median([problem.noise for problem in problems if problem.term.data.any()])),
            still.brightness,
        )
        level = max(noise, _LEAST_NOISE * unit)
        lowrank = self.strength * (self.lowrank_weight or _LOWRANK * level * still.start.numel() ** 0.5)
        sparse = self.strength * (self.sparse_weight or _SPARSE * level)
        start = (still.start / unit).expand(len(frames), -1, -1)
        parts, history = fista(
            _SumOfParts(list(map(_even_term, problems)), unit),
            LowRankPlusSparse(lowrank / unit, sparse / unit),
            torch.stack([start, 0 * start]),
            np.geomspace(1, _FIRST_BOOST, self.iterations)[::-1].tolist(),
        )
        estimates = {"noise": noise, "lowrank_weight": lowrank, "sparse_weight": sparse}
        images = parts.sum(dim=0) * unit
        return [
            Solution(x, estimates | {"misfit": problem.term.misfit(x)}, dict(history.series))
            for x, problem in zip(images, problems, strict=True)
        ]


def _mean_over_time(frames: list[Scan]) -> Scan:
    """Return one scan with the mean of each sample that any frame has, or with the shots of all frames."""
    operator = frames[0].operator
    if shots := [one for frame in frames if (one := frame.operator.kspace_trajectory()) is not None]:
        data = torch.cat([frame.data for frame in frames], dim=1 - shots[0].ndim)
        return replace(
            frames[0], data=data, operator=operator.with_trajectory(np.concatenate(shots)), weights=None
        )
    counts = torch.stack([cast(CartesianFourier, frame.operator).mask for frame in frames]).sum(dim=0)
    data = torch.stack([frame.data for frame in frames]).sum(dim=0)
    return replace(
        frames[0],
        data=data / counts.clamp(min=1).to(data.device),
        operator=operator.with_mask(counts),
        weights=None,
    )
