"""Samples of the posterior by diffusion plug-and-play."""

from dataclasses import dataclass

import numpy as np
import torch

from lightning_recon.errors import InputError
from lightning_recon.methods.iterative import Outcome
from lightning_recon.methods.learned.plug_and_play import Denoising, PnpAdmm, estimates_of
from lightning_recon.methods.problem import Problem
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.constraints import constrained
from lightning_recon.priors.denoiser import Denoiser
from lightning_recon.solvers.diffpir import diffpir


@dataclass(frozen=True)
class Defaults:
    """Fitted on training images. The weight and the last noise level are those of `pnp-admm`.

    Attributes:
        first_sigma: the level, over the brightness, that the diffusion starts from.
    """

    first_sigma: float
    zeta: float
    iterations: int


DEFAULTS = {"ct": Defaults(0.1, 1.0, 16), "mri": Defaults(0.2, 0.2, 16), "image": Defaults(0.1, 1.0, 16)}
_CG_STEPS = 3


@dataclass(frozen=True)
class DiffPir(Denoising):
    """Posterior samples by diffusion plug-and-play with the DnCNN, and their mean.

    The diffusion starts from the noised image of `pnp-admm`. A small denoiser sees too little of the image to clear
    streaks and aliasing under the strong noise that the paper starts from.

    Attributes:
        samples: how many to average. 1 gives a sample itself.
        seed: of the first sample. The next has `seed` + 1, and so on.
        zeta: the share of the noise that each step draws afresh, up to 1.
    """

    samples: int = 8
    seed: int = 0
    zeta: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.zeta is not None and self.zeta > 1:
            raise InputError(f"zeta is {self.zeta}; give a share of at most 1")
        if self.seed >= 2**31:
            raise InputError(f"seed is {self.seed}; give a number below 2147483648")

    def _solve(self, problem: Problem, nonnegative: bool, library: Library) -> Outcome:
        defaults, usual = DEFAULTS[problem.modality], self._prior(problem, library)
        weight, last = usual.weight, usual.least_sigma
        first, zeta = max(last, defaults.first_sigma * problem.brightness), self.zeta or defaults.zeta
        sigmas = np.geomspace(last, first, self.iterations or defaults.iterations)[::-1].tolist()
        admm = PnpAdmm(
            weight=weight, sigma=last, iterations=self.iterations, nonnegative=nonnegative, real=self.real
        )
        start = admm.solve_problem(problem, library).image
        total = torch.zeros_like(start)
        for seed in range(self.seed, self.seed + self.samples):
            prior, generator = Denoiser(usual.network, weight, last), torch.Generator().manual_seed(seed)
            denoise = constrained(prior.denoise, self.real, nonnegative)
            sample, history = diffpir(
                problem.term, denoise, start, sigmas, weight, zeta, generator, _CG_STEPS
            )
            total += sample
        return total / self.samples, history, estimates_of(prior) | {"zeta": zeta}
