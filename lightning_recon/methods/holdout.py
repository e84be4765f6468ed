"""Setting some measurements aside, to see how well an image predicts what it was not made from."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lightning_recon.methods.problem import Problem, first_image
from lightning_recon.physics.ct.fbp import ramp_filter
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.solvers.history import inner
from lightning_recon.solvers.least_squares import LeastSquares

_EVERY = 10
_LEAST_VIEWS = 15


@dataclass(frozen=True)
class Holdout:
    """`kept` is the problem without the samples of `held`. Its start has not seen them either."""

    kept: Problem
    held: LeastSquares

    @classmethod
    def of(cls, problem: Problem) -> "Holdout | None":
        """Whole views or k-space lines, since neighbours give each other away. `None` if too few."""
        term = problem.term
        if isinstance(term.operator, RayTransform) and len(term.data) >= _LEAST_VIEWS:
            ranks = np.argsort(np.argsort(term.operator.angles))
            chosen = ranks % max(_EVERY, len(ranks) // 16) == _EVERY // 2
            kept, held = (_views(term, term.operator, np.flatnonzero(part)) for part in (~chosen, chosen))
        elif isinstance(term.operator, CartesianFourier) and (spare := _spare_samples(term.operator)).any():
            masks = (term.operator.mask & ~spare, spare)
            kept, held = (
                LeastSquares(term.operator.with_mask(m), term.data * m.to(term.data.device), term.weights)
                for m in masks
            )
        else:
            return None
        return cls(
            replace(problem, term=kept, start=first_image(kept), gain=float(kept.spectrum.mean())), held
        )

    def best_share(self, first: Tensor, second: Tensor) -> float:
        """The s for which s * first + (1 - s) * second predicts best. Above 1/2, `first` is better."""
        apart = self.held.operator(first - second)
        weighted = apart if self.held.weights is None else apart * self.held.weights
        if isinstance(self.held.operator, RayTransform):
            # Views favour the image's low frequencies. A ramp undoes that, up to where there is only noise.
            weighted = ramp_filter(weighted, "hann", 0.5, 0, weighted.shape[-1])
        return inner(weighted, self.held.data - self.held.operator(second)) / (inner(weighted, apart) or 1.0)


def _views(term: LeastSquares, beam: RayTransform, views: np.ndarray) -> LeastSquares:
    weights = None if term.weights is None else term.weights[views]
    return LeastSquares(beam.with_angles(beam.angles[views]), term.data[views], weights)


def _spare_samples(operator: CartesianFourier) -> Tensor:
    """Every tenth line, or else sample. The centre stays: nothing could predict it."""
    mask = operator.mask.T if operator.skips_rows else operator.mask
    rows, columns = ((torch.arange(n) - n // 2).abs() / n for n in mask.shape)
    spare = torch.zeros_like(mask)
    if (lines := mask.float().mean(dim=0) > 0.5).sum() >= mask.any(dim=0).sum() / 2:
        spare[:, (lines & (columns > 0.05)).nonzero()[_EVERY // 2 :: _EVERY, 0]] = True
    else:
        outer = (mask & (torch.hypot(rows[:, None], columns) > 0.08)).nonzero()[::_EVERY]
        spare[outer[:, 0], outer[:, 1]] = True
    return (spare & mask).T if operator.skips_rows else spare & mask
