"""Wavelet sparsity."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.iterative import Iterative, Outcome
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import admm_penalty
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.constraints import constrained
from lightning_recon.priors.wavelet import WaveletSparsity
from lightning_recon.solvers.admm import admm, constrained_admm, noise_radius

Form = Literal["constrained", "penalised"]


@dataclass(frozen=True)
class Defaults:
    """Fitted on training images. `weight` is the factor and the power in the law of the prior's weight."""

    weight: tuple[float, float]
    iterations: int
    form: Form


DEFAULTS = {
    "ct": Defaults((2.0, 1.4), 40, "penalised"),
    "mri": Defaults((1.3, 1.2), 150, "constrained"),
    "image": Defaults((0.6, 1.1), 50, "penalised"),
}
_NON_CARTESIAN = Defaults(DEFAULTS["mri"].weight, 40, "penalised")
"""Penalised, because the constrained form takes gradient steps, which the crowded centre of k-space makes tiny."""
_FIRST_THRESHOLD = 8
"""The first threshold as a multiple of the last. Large ones clear aliasing quickly, and small ones let ADMM settle."""


@dataclass(frozen=True)
class Wavelet(Iterative):
    """Db4 wavelet sparsity, the MRI paper's M1. Needs no training.

    Attributes:
        form: `constrained` is the paper's equation 3, and the default for Cartesian MRI; its `weight` only sets
            the speed, and `strength` multiplies epsilon. `penalised` is the default elsewhere.
        shifts: cycle spinning; 0 is the paper's fixed orthonormal basis.
    """

    footprint = Footprint(images=14, data=6)
    form: Form | None = None
    levels: int = 4
    shifts: int = 1

    def _solve(self, problem: Problem, nonnegative: bool, library: Library) -> Outcome:
        is_cartesian = problem.operator.kspace_trajectory() is None
        defaults = DEFAULTS[problem.modality] if is_cartesian else _NON_CARTESIAN
        form, count = self.form or defaults.form, self.iterations or defaults.iterations
        weight = self.strength * (self.weight or problem.prior_weight(*defaults.weight))
        levels = min(self.levels, min(problem.start.shape[-2:]).bit_length())
        prox = constrained(WaveletSparsity(weight, levels, self.shifts), self.real, nonnegative)
        penalties = (
            admm_penalty(problem, weight) * np.geomspace(1, 1 / _FIRST_THRESHOLD, count)[::-1]
        ).tolist()
        if form == "penalised":
            image, history = admm(problem.term, prox, problem.start, penalties)
            return image, history, {"weight": weight, "form": form}
        epsilon = self.strength * noise_radius(problem.noise, problem.term.sample_count)
        image, history = constrained_admm(problem.term, prox, problem.start, penalties, epsilon)
        return image, history, {"weight": weight, "form": form, "epsilon": epsilon}
