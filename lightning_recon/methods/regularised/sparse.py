"""Total variation and wavelet sparsity."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from torch import Tensor

from lightning_recon.methods.iterative import Iterative, Outcome
from lightning_recon.methods.problem import Problem
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.constraints import constrained
from lightning_recon.priors.tv import TotalVariation
from lightning_recon.priors.wavelet import WaveletSparsity
from lightning_recon.solvers.admm import admm, constrained_admm, noise_radius
from lightning_recon.solvers.least_squares import Prox

_TV_WEIGHT = {"ct": (2.8, 1.4), "mri": (1.3, 1.2)}
_WAVELET_WEIGHT = {"ct": (2.0, 1.4), "mri": (1.3, 1.2)}
# What one prox removes, over the brightness. It sets the speed of convergence, not the solution.
_THRESHOLD = {"ct": 0.04, "mri": 0.03}
_RELAXATION = 1.7
_WAVELET_ITERATIONS = {"ct": 40, "mri": 150}


def tv_weight(problem: Problem) -> float:
    return problem.prior_weight(*_TV_WEIGHT[problem.modality])


def _penalty(problem: Problem, weight: float) -> float:
    return weight / (_THRESHOLD[problem.modality] * problem.brightness)


def solve_tv(
    problem: Problem, prox: Prox, weight: float, iterations: int | None, tolerance: float | None
) -> Outcome:
    if tolerance is None:  # A wedge fills by a slow, steady drift, which a small change does not rule out.
        tolerance = 2e-4 if problem.lacks_wedge else 1e-3
    penalties = [_penalty(problem, weight)] * (iterations or 200)
    image, history = admm(problem.term, prox, problem.start, penalties, tolerance, relaxation=_RELAXATION)
    return image, history, {"weight": weight, "tolerance": tolerance}


def sharpened(problem: Problem, image: Tensor, nonnegative: bool) -> Tensor:
    """A few long TV steps, which turn the soft edges of a filled-in wedge into ones that fit the data."""
    weight = tv_weight(problem)
    penalties = [_penalty(problem, weight) / 5] * 25
    return admm(problem.term, TotalVariation(weight, nonnegative), image, penalties, relaxation=_RELAXATION)[
        0
    ]


@dataclass(frozen=True)
class Tv(Iterative):
    """Total variation, by preconditioned ADMM. Needs no training."""

    tolerance: float | None = None

    def _solve(self, problem: Problem, nonnegative: bool, library: Library) -> Outcome:
        weight = self.strength * (self.weight or tv_weight(problem))
        prox = TotalVariation(weight, nonnegative)
        real = problem.start.is_complex() and (self.real or nonnegative)
        return solve_tv(problem, constrained(prox, real, False), weight, self.iterations, self.tolerance)


@dataclass(frozen=True)
class Wavelet(Iterative):
    """Db4 wavelet sparsity, the MRI paper's M1. Needs no training.

    Attributes:
        form: `constrained` is the paper's equation 3, and the default for MRI; its `weight` only sets
            the speed, and `strength` multiplies epsilon. `penalised` is the default for CT.
        shifts: cycle spinning; 0 is the paper's fixed orthonormal basis.
    """

    form: Literal["constrained", "penalised"] | None = None
    levels: int = 4
    shifts: int = 1

    def _solve(self, problem: Problem, nonnegative: bool, library: Library) -> Outcome:
        form = self.form or ("constrained" if problem.modality == "mri" else "penalised")
        weight = self.strength * (self.weight or problem.prior_weight(*_WAVELET_WEIGHT[problem.modality]))
        levels = min(self.levels, min(problem.start.shape).bit_length())
        prox = constrained(WaveletSparsity(weight, levels, self.shifts), self.real, nonnegative)
        # Large thresholds clear the aliasing quickly, and small ones let the iteration settle.
        count = self.iterations or _WAVELET_ITERATIONS[problem.modality]
        penalties = (_penalty(problem, weight) * np.geomspace(1, 1 / 8, count)[::-1]).tolist()
        if form == "penalised":
            image, history = admm(problem.term, prox, problem.start, penalties)
            return image, history, {"weight": weight, "form": form}
        epsilon = self.strength * noise_radius(problem.noise, problem.term.operator.sample_count)
        image, history = constrained_admm(problem.term, prox, problem.start, penalties, epsilon)
        return image, history, {"weight": weight, "form": form, "epsilon": epsilon}
