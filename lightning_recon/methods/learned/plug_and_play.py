"""Plug-and-play: a trained denoiser takes the place of the prior's proximal map."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from torch import Tensor

from lightning_recon.methods.base import Solution
from lightning_recon.methods.divergence import unless_diverged
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.iterative import Iterative, Outcome
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import Tv
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.constraints import constrained
from lightning_recon.priors.denoiser import Denoiser
from lightning_recon.solvers.admm import admm, constrained_admm, noise_radius
from lightning_recon.solvers.fista import fista
from lightning_recon.solvers.red import red


@dataclass(frozen=True)
class Defaults:
    """Fitted on training images.

    Attributes:
        weight: the prior's weight over the noise variance.
        sigma: (c, p, least) in the denoiser's level over the brightness, max(c * relative_noise ** p, least).
        first_sigma: the level, over the brightness, that ADMM starts from.
    """

    weight: float
    sigma: tuple[float, float, float]
    first_sigma: float
    iterations: int


DEFAULTS = {
    "ct": Defaults(0.42, (0.075, 0.5, 0.012), 0.25, 18),
    "mri": Defaults(0.7, (0.8, 1.0, 0.03), 0.4, 50),
    "image": Defaults(0.8, (0.12, 0.5, 0.015), 0.4, 30),
}
_ADMM_CG_STEPS, _FISTA_ITERATIONS = 4, 40
_RED_LENGTH = 4 / 3
"""RED's iterations as a multiple of ADMM's. It needs more, since it has no multiplier to hasten it."""
_MOST_CURVATURE = 4
"""`_boosts` takes the data term's curvature to be its largest eigenvalue, but at most this multiple of the gain."""


@dataclass(frozen=True)
class Denoising(Iterative):
    """A solver with a denoiser for its prior.

    The denoiser's level falls over the iterations: a high one clears streaks and aliasing quickly, and a low
    one keeps detail.

    Attributes:
        sigma: the noise level, in the image's units, that the denoiser ends at.
    """

    roles = ("denoiser",)
    footprint = Footprint(images=16, data=5, plane_bytes=64)
    sigma: float | None = None

    def solve_problem(self, problem: Problem, library: Library) -> Solution:
        return unless_diverged(problem, super().solve_problem(problem, library))

    def _prior(self, problem: Problem, library: Library) -> Denoiser:
        defaults = DEFAULTS[problem.modality]
        factor, power, least = defaults.sigma
        return Denoiser(
            library.network("denoiser", problem.network_modality, problem.start.device),
            self.strength * (self.weight or defaults.weight * problem.noise**2),
            self.sigma or problem.brightness * max(factor * problem.relative_noise**power, least),
        )

    def _variances(self, problem: Problem, prior: Denoiser, count: int) -> np.ndarray:
        """Return the denoiser's falling noise variance for each iteration, of which there are by default `count`."""
        first = max(prior.least_sigma, DEFAULTS[problem.modality].first_sigma * problem.brightness)
        return np.geomspace(prior.least_sigma, first, self.iterations or count)[::-1] ** 2

    def _boosts(self, problem: Problem, prior: Denoiser, count: int) -> list[float]:
        """Return a falling factor on the prior's weight for each iteration.

        Gradient methods have a fixed step, so this takes the place of ADMM's rising penalty.
        """
        variances = self._variances(problem, prior, count)
        return np.maximum(
            1, min(_MOST_CURVATURE * problem.gain, problem.term.lipschitz) * variances / prior.weight
        ).tolist()

    def _tv_start(self, problem: Problem, nonnegative: bool, library: Library) -> Tensor:
        """Return TV's image, which gradient methods start from because they are slow to find edges."""
        return Tv(nonnegative=nonnegative, real=self.real).solve_problem(problem, library).image


def estimates_of(prior: Denoiser) -> dict[str, float]:
    return {"weight": prior.weight, "sigma": prior.least_sigma}


@dataclass(frozen=True)
class PnpAdmm(Denoising):
    """Plug-and-play ADMM with a DnCNN, the MRI paper's M3.

    Attributes:
        form: `constrained` is the paper's equation 6, in which `strength` multiplies epsilon.
    """

    footprint = replace(Denoising.footprint, cone=Footprint(images=5, data=5, plane_bytes=64))
    form: Literal["constrained", "penalised"] = "penalised"

    def polish(self, problem: Problem, volume: Tensor, nonnegative: bool, library: Library) -> Tensor:
        """Improve a volume that is nearly right by two iterations at the denoiser's last level.

        Their planes lie in two directions, which between them hold all three axes.
        """
        prior = self._prior(problem, library)
        penalties = [prior.weight / prior.least_sigma**2] * 2
        return admm(problem.term, constrained(prior, self.real, nonnegative), volume, penalties)[0]

    def _solve(self, problem: Problem, nonnegative: bool, library: Library) -> Outcome:
        prior, term = self._prior(problem, library), problem.term
        prox = constrained(prior, self.real, nonnegative)
        penalties = prior.weight / self._variances(problem, prior, DEFAULTS[problem.modality].iterations)
        if self.form == "penalised":
            image, history = admm(term, prox, problem.start, penalties.tolist(), cg_steps=_ADMM_CG_STEPS)
            return image, history, estimates_of(prior)
        epsilon = self.strength * noise_radius(problem.noise, term.sample_count)
        image, history = constrained_admm(
            term, prox, problem.start, (penalties / term.lipschitz).tolist(), epsilon
        )
        return image, history, estimates_of(prior) | {"epsilon": epsilon}


@dataclass(frozen=True)
class PnpFista(Denoising):
    """Plug-and-play FISTA with a DnCNN."""

    def _solve(self, problem: Problem, nonnegative: bool, library: Library) -> Outcome:
        prior, start = self._prior(problem, library), self._tv_start(problem, nonnegative, library)
        prox = constrained(prior, self.real, nonnegative)
        image, history = fista(problem.term, prox, start, self._boosts(problem, prior, _FISTA_ITERATIONS))
        return image, history, estimates_of(prior)


@dataclass(frozen=True)
class Red(Denoising):
    """Regularisation by denoising with a DnCNN (GM-RED). Its tau is weight / sigma².

    Attributes:
        precondition: off gives the paper's plain gradient steps, which need hundreds of iterations.
    """

    precondition: bool = True

    def _solve(self, problem: Problem, nonnegative: bool, library: Library) -> Outcome:
        prior = self._prior(problem, library)
        prox = constrained(prior, self.real, nonnegative)
        taus = prior.weight / self._variances(
            problem, prior, int(_RED_LENGTH * DEFAULTS[problem.modality].iterations)
        )
        start = problem.start if self.precondition else self._tv_start(problem, nonnegative, library)
        image, history = red(
            problem.term, lambda x, tau: prox(x, 1 / tau), start, taus.tolist(), self.precondition
        )
        return constrained(lambda x, _: x, self.real, nonnegative)(image, 0), history, estimates_of(prior)
