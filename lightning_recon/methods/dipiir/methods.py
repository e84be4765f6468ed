"""DIPIIR (Ghani and Karl, 2021), and the paper's baselines that use its networks."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.methods.analytic.direct import direct_image
from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.dipiir.missing_data import Missing, missing_of
from lightning_recon.methods.iterative import Iterative, Outcome
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.hankel import Hankel, HankelCompletion
from lightning_recon.methods.regularised.sparse import Tv, sharpened
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.constraints import constrained
from lightning_recon.priors.denoiser import Denoiser
from lightning_recon.priors.tv import TotalVariation
from lightning_recon.solvers.cg import Map
from lightning_recon.solvers.consensus import Agent, State, consensus
from lightning_recon.solvers.least_squares import Prox
from lightning_recon.solvers.sensor import SensorAgent


@dataclass(frozen=True)
class Defaults:
    """Fitted on training images. Levels are the image network's, over the brightness.

    Attributes:
        weight: of the image prior, over the noise variance.
        levels: the first level from a direct image, the first from completed data, and the last.
        data_weight: how hard a data agent pulls, against the image agent.
        artefacts: the level for post-processing a direct image, and one from completed data.
    """

    weight: float
    levels: tuple[float, float, float]
    iterations: int
    data_weight: float
    artefacts: tuple[float, float]


DEFAULTS = {
    "ct": Defaults(0.35, (0.3, 0.1, 0.05), 16, 0.1, (0.3, 0.15)),
    "mri": Defaults(0.7, (0.4, 0.2, 0.03), 28, 0.1, (0.2, 0.1)),
    "image": Defaults(0.5, (0.2, 0.2, 0.03), 20, 0.1, (0.05, 0.05)),
}


@dataclass(frozen=True)
class Completion(Method):
    """A cGAN fills in the missing data, and the direct inverse follows.

    Attributes:
        complete: off skips the filling in, which with `postprocess` is the paper's FBP+PP.
        postprocess: apply the image cGAN to the result.
    """

    roles = ("completion", "image-cgan")
    complete: bool = True
    postprocess: bool = False

    def needs(self, modality: str) -> tuple[str, ...]:
        return ("completion",) * self.complete + ("image-cgan",) * self.postprocess

    def __call__(self, scan: Scan, library: Library) -> Solution:
        problem, completed = Problem.of(scan), None
        if self.complete:
            missing = missing_of(problem)
            completed = replace(missing.completed(missing.improve(None, library)), frame=scan.frame)
        image = direct_image(completed or scan)
        if self.postprocess:
            level = problem.brightness * DEFAULTS[problem.modality].artefacts[self.complete]
            image = library.network("image-cgan", problem.modality, image.device)(image[None], level)[0]
        return Solution(image, completed=completed)


@dataclass(frozen=True)
class Equilibrium(Iterative):
    """A sensor agent and an image agent, whose level falls as in `pnp-admm`, and perhaps a data agent.

    Attributes:
        prior: the image agent: the image cGAN, or the proximal map of total variation.
        sigma: the level that the image agent ends at, in the image's units.
        rho: the Mann iteration's step, between 0 and 1.
    """

    modalities = ("ct", "mri", "image")
    prior: Literal["network", "tv"] = "network"
    sigma: float | None = None
    rho: float = 0.5

    def needs(self, modality: str) -> tuple[str, ...]:
        if modality == "image":  # Its data agent is the image network too.
            return ("image-cgan",)
        return tuple(role for role in self.roles if role != "image-cgan" or self.prior == "network")

    def __call__(self, scan: Scan, library: Library) -> Solution:
        problem = Problem.of(scan, self.noise)
        missing, solution = missing_of(problem), self.solve_problem(problem, library)
        # At equilibrium the data unknown is the image's projection, which leaves nothing else to return.
        completed = replace(missing.completed(missing.operator(solution.image)), frame=scan.frame)
        return replace(solution, completed=completed)

    def _solve(self, problem: Problem, nonnegative: bool, library: Library) -> Outcome:
        defaults, b = DEFAULTS[problem.modality], problem.brightness
        weight = self.strength * (self.weight or defaults.weight * problem.noise**2)
        sigma = self.sigma or b * max(
            defaults.levels[2], min(0.1, problem.noise / b / (4 * problem.gain + 1))
        )
        first = max(sigma, b * defaults.levels["completion" in self.roles])
        penalties = (
            weight / np.geomspace(sigma, first, self.iterations or defaults.iterations)[::-1] ** 2
        ).tolist()
        prox: Prox
        if self.prior == "tv":
            prox = TotalVariation(weight / sigma)
        else:
            prox = Denoiser(
                library.network("image-cgan", problem.modality, problem.start.device), weight, sigma
            )
        prox = constrained(prox, self.real, nonnegative)
        image_agent = Agent(lambda state, k: (prox(state[0], 1 / penalties[k]), *state[1:]), 1.0)
        bounded = nonnegative and not problem.start.is_complex()
        agents, start = self._other_agents(problem, penalties, bounded, library)
        state, _, history = consensus([image_agent, *agents], start, len(penalties), self.rho)
        return state[0], history, {"weight": weight, "sigma": sigma}

    @abstractmethod
    def _other_agents(
        self, problem: Problem, penalties: list[float], nonnegative: bool, library: Library
    ) -> tuple[list[Agent], State]:
        """The agents beside the image agent, whose weight is 1, and the first state."""


@dataclass(frozen=True)
class PnpMbir(Equilibrium):
    """Consensus of the sensor and the image cGAN, with no data prior."""

    roles = ("image-cgan",)

    def _other_agents(
        self, problem: Problem, penalties: list[float], nonnegative: bool, library: Library
    ) -> tuple[list[Agent], State]:
        sensor = SensorAgent(problem.term, None, penalties, nonnegative=nonnegative)
        if problem.modality == "image":
            return [Agent(sensor, 1.0)], (problem.start,)
        # From the direct image it would spend all its iterations on the coarsest artefacts.
        return [Agent(sensor, 1.0)], (Tv(nonnegative=nonnegative).solve_problem(problem, library).image,)


@dataclass(frozen=True)
class WithData(Equilibrium):
    """Attributes:
    data_weight: how hard the data prior pulls, against the image prior. It is relative to the size of
        the missing data's operator, so it holds at any scale. 0 leaves the data prior out.
    """

    roles: ClassVar[tuple[str, ...]] = ("image-cgan", "completion")
    data_weight: float | None = None

    def _data_ratio(self, problem: Problem, missing: Missing) -> float:
        weight = DEFAULTS[problem.modality].data_weight if self.data_weight is None else self.data_weight
        return weight / float(missing.operator.normal_spectrum(problem.start.device).mean())


def _first_state(missing: Missing, first: Tensor, nonnegative: bool) -> State:
    """Equation 18, from the completed data."""
    image = missing.image(first)
    if missing.problem.lacks_wedge:
        image = sharpened(missing.problem, image, nonnegative)
    return image, missing.operator(image)


@dataclass(frozen=True)
class Dice(WithData):
    """Consensus of the sensor and the image cGAN, on data that a cGAN completed once."""

    def _other_agents(
        self, problem: Problem, penalties: list[float], nonnegative: bool, library: Library
    ) -> tuple[list[Agent], State]:
        missing = missing_of(problem)
        first = missing.improve(None, library)
        sensor = SensorAgent(
            problem.term,
            missing.operator,
            penalties,
            _STATIC * self._data_ratio(problem, missing),
            nonnegative,
        )
        return [Agent(lambda state, k: sensor((state[0], first), k)[:1], 1.0)], _first_state(
            missing, first, nonnegative
        )[:1]


_STATIC = 0.01
"""A fixed estimate of the data never improves, so it gets a smaller say."""
_DATA_AGENT = 0.5
_ENHANCEMENT = 0.4
"""The share of the cGAN's change taken each time. Trained for one step, it overshoots when repeated."""


@dataclass(frozen=True)
class WithDataAgent(WithData):
    """Attributes:
    data_agent: for MRI, `hankel` replaces the k-space cGANs by structured low rank. It takes several coils.
    """

    data_agent: Literal["network", "hankel"] = "network"

    def needs(self, modality: str) -> tuple[str, ...]:
        roles = super().needs(modality)
        return tuple(role for role in roles if role == "image-cgan" or self.data_agent == "network")

    @abstractmethod
    def _data_prior(self, first: Tensor, enhance: Map) -> Map: ...

    def _estimator(self, missing: Missing, library: Library) -> tuple[Tensor, Map]:
        """The completed data, and what enhances an estimate."""
        if self.data_agent == "network":
            share = 1.0 if missing.problem.modality == "image" else _ENHANCEMENT
            return missing.improve(None, library), lambda x: x.lerp(missing.improve(x, library), share)
        operator = missing.problem.term.operator
        if not isinstance(operator, CartesianFourier):
            raise InputError("data_agent=hankel is for MRI; leave it out")
        completion = HankelCompletion(Hankel(), missing.measured, operator.mask)
        return completion.solve()[0], completion.prox

    def _other_agents(
        self, problem: Problem, penalties: list[float], nonnegative: bool, library: Library
    ) -> tuple[list[Agent], State]:
        missing = missing_of(problem)
        first, enhance = self._estimator(missing, library)
        ratio, prior = self._data_ratio(problem, missing), self._data_prior(first, enhance)
        agents = [Agent(SensorAgent(problem.term, missing.operator, penalties, ratio, nonnegative), 1.0)]
        if ratio:
            agents.append(Agent(lambda state, _: (state[0], prior(state[1])), _DATA_AGENT))
        return agents, _first_state(missing, first, nonnegative)


@dataclass(frozen=True)
class Dipiir(WithDataAgent):
    """Consensus of the sensor, the image cGAN and a cGAN that keeps enhancing the missing data."""

    roles = ("image-cgan", "completion", "enhancement")

    def _data_prior(self, first: Tensor, enhance: Map) -> Map:
        return enhance


@dataclass(frozen=True)
class DipiirExplicit(WithDataAgent):
    """DIPIIR whose data agent pulls towards data that a cGAN completed once (equation 7)."""

    roles = ("image-cgan", "completion")

    def _data_prior(self, first: Tensor, enhance: Map) -> Map:
        return lambda data: data.lerp(first, _STATIC)
