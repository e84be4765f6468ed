"""Splitting one slice's measurements at random into a part to reconstruct from and a part to predict."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.methods.problem import Problem
from lightning_recon.physics.ct.fbp import ramp_filter
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.physics.mri.non_cartesian import NonCartesianFourier
from lightning_recon.physics.operator import Samples, count_samples
from lightning_recon.solvers.least_squares import LeastSquares

_KEPT_CENTRE = 0.03
"""Cycles a pixel within which k-space is never held out: nothing could predict the centre."""
_FEWEST_TO_SPLIT = 4
"""A scan with fewer shots or outer lines than this, or fewer views than twice this, is not split."""
_DENSE_HOLD_OUT_PERIODS = range(4, 11)
"""A dense CT scan holds out one view in n, with the least n that leaves it dense, so the cascade runs as in use."""
_HOLD_OUT_PERIOD = 6
"""Other scans hold out one view, shot or line in this many. More would make the rest harder than the real problem."""
_SMOOTHED_BINS = 25
"""The width of the moving average over the weights of held-out rays."""


@dataclass(frozen=True)
class Partition:
    """`kept` is a slice's problem without the samples of `held`, whose noise is independent of its own."""

    kept: Problem
    held: Samples

    @classmethod
    def draw(cls, problem: Problem, rng: np.random.Generator) -> "Partition | None":
        """Return a random partition, or `None` if the scan is too small to split.

        Whole views, shots or lines are held out, because neighbouring samples within one predict each other.
        """
        if (parts := _split(problem.term, rng)) is None:
            return None
        kept, held = parts
        return cls(problem.with_term(LeastSquares(kept.operator, kept.data, kept.weights)), held)

    @staticmethod
    def can_split(problem: Problem) -> bool:
        return _split(problem.term, np.random.default_rng(0)) is not None

    def error(self, image: Tensor) -> Tensor:
        """Return the mean squared error with which `image` predicts the held samples, relative to its brightness.

        The samples' noise adds a constant. Views are ramp-filtered, so that this measures the back-projected
        residual, as Noise2Inverse does, without the streaks of back-projecting a few views.
        """
        operator, brightness = self.held.operator, self.kept.brightness
        residual = (operator(image) - self.held.data) / (brightness * self.kept.gain**0.5)
        weights, is_ct = self.held.weights, operator.modality == "ct"
        if weights is not None and is_ct:
            # A ray's weight is its own noisy count. Unsmoothed, it would favour images that are too dark.
            smooth = F.avg_pool1d(weights, _SMOOTHED_BINS, 1, _SMOOTHED_BINS // 2, count_include_pad=False)
            weights = smooth * (weights > 0)
        if weights is not None:  # Noisy samples count less, and clean ones no more than usual.
            residual = residual * weights.clamp(max=1).sqrt()
        filtered = ramp_filter(residual, "hann", 1.0, 0, residual.shape[-1]) if is_ct else residual
        return (residual.conj() * filtered).real.sum() / count_samples(operator, image.device)


def _split(term: LeastSquares, rng: np.random.Generator) -> tuple[Samples, Samples] | None:
    """Return the kept and the held-out samples of any kind of scan, or `None` if it has too few."""
    if term.operator.kspace_mask() is not None:
        return _split_grid(term, rng)
    if term.operator.kspace_trajectory() is not None:
        return _split_shots(term, cast(NonCartesianFourier, term.operator), rng)
    return _split_views(term, cast(RayTransform, term.operator), rng)


def _split_views(
    term: LeastSquares, beam: RayTransform, rng: np.random.Generator
) -> tuple[Samples, Samples] | None:
    if len(beam.angles) < 2 * _FEWEST_TO_SPLIT:
        return None
    ranks = np.argsort(np.argsort(beam.angles)) + rng.integers(len(beam.angles))

    def part(chosen: np.ndarray) -> Samples:
        views = np.flatnonzero(chosen)
        weights = None if term.weights is None else term.weights[views]
        return Samples(beam.with_angles(beam.angles[views]), term.data[views], weights)

    dense = (n for n in _DENSE_HOLD_OUT_PERIODS if beam.with_angles(beam.angles[ranks % n > 0]).is_dense())
    held = ranks % next(dense, _HOLD_OUT_PERIOD) == 0
    return part(~held), part(held)


def _split_shots(
    term: LeastSquares, operator: NonCartesianFourier, rng: np.random.Generator
) -> tuple[Samples, Samples] | None:
    trajectory = operator.trajectory
    if trajectory.ndim != 3 or len(trajectory) < _FEWEST_TO_SPLIT:
        return None
    held = _draw_held_out(len(trajectory), rng)
    # Shots crowd the centre of k-space, so a held sample counts by the area that it stands for.
    areas = operator.covered_areas(term.data.device).expand(term.data.shape)

    def part(chosen: np.ndarray, weights: Tensor | None) -> Samples:
        shots = np.flatnonzero(chosen)
        own = None if weights is None else weights[..., shots, :]
        return Samples(operator.with_trajectory(trajectory[shots]), term.data[..., shots, :], own)

    return part(~held, term.weights), part(held, term.weigh(areas))


def _split_grid(term: LeastSquares, rng: np.random.Generator) -> tuple[Samples, Samples] | None:
    """Split Cartesian k-space outside its centre: by columns, or by single samples if the mask has no columns."""
    mask = cast(Tensor, term.operator.kspace_mask())
    rows, columns = ((torch.arange(n) - n // 2).abs() / n for n in mask.shape)
    sampled = mask.any(dim=0)
    if torch.equal(mask, mask.any(dim=1)[:, None] & sampled):
        free = (sampled & (columns > _KEPT_CENTRE))[None]
    else:
        free = mask & (torch.hypot(rows[:, None], columns) > _KEPT_CENTRE)
    if int(free.sum()) < _FEWEST_TO_SPLIT:
        return None
    held = torch.zeros_like(free)
    held[free] = torch.from_numpy(_draw_held_out(int(free.sum()), rng))
    kept, rest = (
        Samples(term.operator.with_mask(one), term.data * one.to(term.data.device), term.weights)
        for one in (mask & ~held, mask & held)
    )
    return kept, rest


def _draw_held_out(count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `(count,)` flags of what to hold out: one at random from each run of about `_HOLD_OUT_PERIOD`."""
    starts = np.linspace(0, count, max(1, round(count / _HOLD_OUT_PERIOD)) + 1).astype(int)
    return np.isin(np.arange(count), rng.integers(starts[:-1], starts[1:]))
