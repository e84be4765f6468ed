"""What the methods for dynamic MRI share: a scan's series of frames, their data term, and their still image."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.methods.problem import Problem
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.mri.non_cartesian import NonCartesianFourier
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.stream import ScanStream
from lightning_recon.priors.space_time import SpaceTimeSparsity, shrink_cosines
from lightning_recon.solvers.fista import fista
from lightning_recon.solvers.least_squares import LeastSquares

_STILL_THRESHOLDS, _STILL_ITERATIONS = (0.6, 0.03), 60
"""The first and the last over the brightness. These and the next were fitted on training images."""
_LEAST_THRESHOLD, _NOISE_FACTOR = 0.05, 1.8
"""A patch's codes are kept above that share of the brightness, and that many times the noise of a full scan."""
_FIRST_THRESHOLD = 0.6
"""Over the brightness. The threshold falls from there, because a high one clears aliasing sooner."""


def series_of(scans: ScanStream, method: str) -> np.ndarray:
    """Return the `(series, frames)` numbers of the scan's slices, or refuse a scan without several frames."""
    places = np.arange(len(scans)).reshape(scans.leading_shape or 1)
    places = np.moveaxis(places, scans.first.time_axis % places.ndim, -1)
    if places.shape[-1] < 2:
        raise InputError(
            f"{method} needs several frames; give --axes time,y,x or --frames, or use --method auto"
        )
    return places.reshape(-1, places.shape[-1])


def mean_over_time(frames: list[Scan]) -> Scan:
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


def median_noise(problems: Sequence[Problem]) -> float:
    """Return the noise level of a series. Empty frames have none."""
    return float(np.median([problem.noise for problem in problems if problem.term.data.any()]))


def patch_threshold(problems: Sequence[Problem], brightness: float) -> float:
    """Return the last threshold of a dictionary's codes for these frames, in the image's units."""
    sampled = min(1.0, float(np.mean([problem.gain for problem in problems])))
    # A pixel's noise goes with the root of the sampled share, but aliasing makes up for half of that.
    return max(_LEAST_THRESHOLD * brightness, _NOISE_FACTOR * median_noise(problems) * sampled**0.25)


def falling_boosts(threshold: float, iterations: int) -> list[float]:
    """Return FISTA's boosts of an l0 penalty whose last threshold, over the brightness, is `threshold`."""
    return (np.geomspace(1, max(1, _FIRST_THRESHOLD / threshold), iterations)[::-1] ** 2).tolist()


class _EvenlyWeighted(LeastSquares):
    """The data term of shots, with the crowded centre of k-space weighted down. Else gradient steps crawl."""

    def __init__(self, operator: NonCartesianFourier, data: Tensor) -> None:
        super().__init__(operator, data, operator.covered_areas(data.device))
        self._normal = operator.even_normal()

    def normal(self, x: Tensor) -> Tensor:
        return self._normal(x)


def even_term(problem: Problem) -> LeastSquares:
    """Return a frame's data term, weighted so that plain gradient steps suit it."""
    if isinstance(problem.operator, NonCartesianFourier) and problem.term.weights is None:
        return _EvenlyWeighted(problem.operator, problem.term.data)
    return problem.term


class FramesTerm:
    """The data term of `(T, H, W)` frames that are given in `unit`s."""

    def __init__(self, terms: Sequence[LeastSquares], unit: float) -> None:
        self.terms, self.lipschitz = terms, max(term.lipschitz for term in terms)
        self._pulls = [term.back_projection / unit for term in terms]

    def gradient(self, x: Tensor) -> Tensor:
        frames = zip(self.terms, x, self._pulls, strict=True)
        return torch.stack([term.normal(frame) - pull for term, frame, pull in frames])


def still_image(pooled: Problem) -> Tensor:
    """Return the image of the frames' pooled samples, with the gaps that all of them leave filled by sparsity.

    A dictionary that started from the zero-filled image would learn its aliasing.
    """
    term = FramesTerm([even_term(pooled)], pooled.brightness)
    prior = SpaceTimeSparsity(shrink_cosines, 1, term.lipschitz / 2)  # A boost is then a squared threshold.
    boosts = np.geomspace(*_STILL_THRESHOLDS, _STILL_ITERATIONS) ** 2
    return (
        fista(term, prior, pooled.start[None] / pooled.brightness, boosts.tolist())[0][0] * pooled.brightness
    )
