"""DIPIIR (Ghani and Karl, 2021), and the paper's baselines that also seek a consensus of agents."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.methods.base import Solution
from lightning_recon.methods.dipiir.defaults import DEFAULTS, PAPER_EXPLICIT, PAPER_IMPLICIT, Defaults
from lightning_recon.methods.dipiir.missing_data import DataEstimator, estimator_for, grid_of
from lightning_recon.methods.divergence import unless_diverged
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.iterative import IterativeSettings, Outcome
from lightning_recon.methods.needs import COMPLETABLE_OR_BLUR
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.hankel import Hankel, HankelCompletion
from lightning_recon.methods.regularised.tv import Tv, sharpen_edges
from lightning_recon.physics.linear_algebra import Map
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.scan import Scan, modality_of
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.constraints import constrained
from lightning_recon.priors.denoiser import Denoiser
from lightning_recon.priors.tv import TotalVariation
from lightning_recon.solvers.consensus import Agent, State, consensus
from lightning_recon.solvers.least_squares import Prox
from lightning_recon.solvers.sensor import SensorAgent

_HIGHEST_LAST_LEVEL, _NOISE_AVERAGING = 0.1, 4
"""On noisy data the last level rises, up to the first, as noise / (the second * gain + 1)."""
_FIXED_DATA_WEIGHT = 0.01
"""An estimate of the data that is made once never improves, so it gets this much of the usual weight."""


@dataclass(frozen=True)
class Equilibrium(IterativeSettings):
    """A sensor agent and an image agent, whose level falls as in `pnp-admm`, and perhaps a data agent.

    Attributes:
        prior: the image agent: the image cGAN, or the proximal map of total variation.
        sigma: the level that the image agent ends at, in the image's units.
        rho: the Mann iteration's step, between 0 and 1.
    """

    operators = COMPLETABLE_OR_BLUR
    footprint = Footprint(images=16, data=5, plane_bytes=80)
    prior: Literal["network", "tv"] = "network"
    sigma: float | None = None
    rho: float | None = Defaults.rho

    def network_roles(self, operator: Operator) -> tuple[str, ...]:
        if not DEFAULTS[modality_of(operator)].data_networks:
            return ("image-cgan",)
        used = {"image-cgan": self.prior == "network"}
        return tuple(role for role in self.roles if used.get(role, self._uses_data_networks))

    @property
    def _uses_data_networks(self) -> bool:
        return True

    def _defaults(self, problem: Problem) -> Defaults:
        return DEFAULTS[problem.modality]

    def __call__(self, scan: Scan, library: Library) -> Solution:
        problem = Problem.of(scan, self.noise)
        completes = "completion" in self.network_roles(problem.operator)
        estimator = estimator_for(problem, grid_of(problem, library) if completes else None)
        solution = self._solution(problem, lambda nonnegative: self._solve(estimator, nonnegative, library))
        solution = unless_diverged(problem, solution)
        # At equilibrium the data unknown is the image's projection, which leaves nothing else to return.
        completed = replace(estimator.completed(estimator.operator(solution.image)), frame=scan.frame)
        return replace(solution, completed=completed)

    def _solve(self, estimator: DataEstimator, nonnegative: bool, library: Library) -> Outcome:
        problem = estimator.problem
        defaults, b = self._defaults(problem), problem.brightness
        weight = self.strength * (self.weight or defaults.weight * problem.noise**2)
        by_noise = min(_HIGHEST_LAST_LEVEL, problem.noise / b / (_NOISE_AVERAGING * problem.gain + 1))
        sigma = self.sigma or b * max(defaults.last_level, by_noise)
        first = max(sigma, b * defaults.first_level["completion" in self.roles])
        levels = np.geomspace(sigma, first, self.iterations or defaults.iterations)[::-1]
        penalties = (weight / levels**2).tolist()
        prox: Prox
        if self.prior == "tv":
            prox = TotalVariation(weight / sigma)
        else:
            network = library.network("image-cgan", problem.network_modality, problem.start.device)
            prox = Denoiser(network, weight, sigma)
        prox = constrained(prox, self.real, nonnegative)
        image_agent = Agent(
            lambda state, k: (prox(state[0], 1 / penalties[k]), *state[1:]), defaults.agent_weights.image
        )
        bounded = nonnegative and not problem.start.is_complex()
        agents, start = self._other_agents(estimator, penalties, bounded, library)
        estimates = {"weight": weight, "sigma": sigma} | ({} if self.rho else {"rho": defaults.rho})
        state, _, history = consensus([image_agent, *agents], start, len(penalties), self.rho or defaults.rho)
        return state[0], history, estimates

    @abstractmethod
    def _other_agents(
        self, estimator: DataEstimator, penalties: list[float], nonnegative: bool, library: Library
    ) -> tuple[list[Agent], State]:
        """Return the agents beside the image agent, and the first state."""


@dataclass(frozen=True)
class PnpMbir(Equilibrium):
    """Consensus of the sensor and the image cGAN, with no data prior."""

    roles = ("image-cgan",)

    def _other_agents(
        self, estimator: DataEstimator, penalties: list[float], nonnegative: bool, library: Library
    ) -> tuple[list[Agent], State]:
        problem = estimator.problem
        start = problem.start
        if DEFAULTS[problem.modality].starts_from_tv:
            start = Tv(nonnegative=nonnegative).solve_problem(problem, library).image
        sensor = SensorAgent(problem.term, None, penalties, nonnegative=nonnegative)
        return [Agent(sensor, self._defaults(problem).agent_weights.sensor)], (start,)


@dataclass(frozen=True)
class WithDataPrior(Equilibrium):
    """A consensus that also uses an estimate of the missing data.

    Attributes:
        data_weight: how hard the data prior pulls, against the image prior. It is relative to the size of
            the missing data's operator, so it holds at any scale. 0 leaves the data prior out.
    """

    roles: ClassVar[tuple[str, ...]] = ("image-cgan", "completion")
    data_weight: float | None = None

    def _data_ratio(self, estimator: DataEstimator) -> float:
        problem = estimator.problem
        weight = self._defaults(problem).data_weight if self.data_weight is None else self.data_weight
        return weight / float(estimator.operator.normal_spectrum(problem.start.device).mean())

    def _first_image(self, estimator: DataEstimator, completion: Tensor, nonnegative: bool) -> Tensor:
        """Return the image of equation 18, from the completed data."""
        image, problem = estimator.image(completion), estimator.problem
        sharpens = self._defaults(problem).sharpens_wedge and problem.operator.lacks_wedge()
        return sharpen_edges(problem, image, nonnegative) if sharpens else image


@dataclass(frozen=True)
class Dice(WithDataPrior):
    """Consensus of the sensor and the image cGAN, on data that a cGAN completed once."""

    def _other_agents(
        self, estimator: DataEstimator, penalties: list[float], nonnegative: bool, library: Library
    ) -> tuple[list[Agent], State]:
        completion, ratio = estimator.improve(None, library), _FIXED_DATA_WEIGHT * self._data_ratio(estimator)
        sensor = SensorAgent(estimator.problem.term, estimator.operator, penalties, ratio, nonnegative)
        weight = self._defaults(estimator.problem).agent_weights.sensor
        agent = Agent(lambda state, k: sensor((state[0], completion), k)[:1], weight)
        return [agent], (self._first_image(estimator, completion, nonnegative),)


@dataclass(frozen=True)
class WithDataAgent(WithDataPrior):
    """A consensus whose state is the image and the missing data.

    Attributes:
        data_agent: for MRI, `hankel` replaces the k-space cGANs by structured low rank.
        preset: `paper` takes the paper's agent weights, rho and data agent, 20 CG steps and four iterations.
    """

    paper_defaults: ClassVar[dict[str, Defaults]]
    rho: float | None = None
    data_agent: Literal["network", "hankel"] = "network"
    preset: Literal["default", "paper"] = "default"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rho is None and self.preset == "default":  # Only the paper's depends on the scan.
            object.__setattr__(self, "rho", Defaults.rho)

    def _defaults(self, problem: Problem) -> Defaults:
        if self.preset == "default":
            return super()._defaults(problem)
        if problem.modality not in self.paper_defaults:
            raise InputError("preset=paper has the paper's settings for CT and MRI only; leave it out")
        return self.paper_defaults[problem.modality]

    @property
    def _uses_data_networks(self) -> bool:
        return self.data_agent == "network"

    @abstractmethod
    def _data_prior(self, completion: Tensor, enhance: Map, defaults: Defaults) -> Map:
        """Return what the data agent does to the state's data."""

    def _completion_and_enhancer(self, estimator: DataEstimator, library: Library) -> tuple[Tensor, Map]:
        if self._uses_data_networks:
            step = self._defaults(estimator.problem).enhancement_step
            return estimator.improve(None, library), lambda x: x.lerp(estimator.improve(x, library), step)
        if (mask := estimator.problem.operator.kspace_mask()) is None:
            raise InputError("data_agent=hankel is for MRI; leave it out")
        hankel = HankelCompletion(Hankel(), estimator.measured, mask)
        return hankel.solve()[0], hankel.prox

    def _other_agents(
        self, estimator: DataEstimator, penalties: list[float], nonnegative: bool, library: Library
    ) -> tuple[list[Agent], State]:
        completion, enhance = self._completion_and_enhancer(estimator, library)
        problem, ratio = estimator.problem, self._data_ratio(estimator)
        defaults = self._defaults(problem)
        sensor = SensorAgent(
            problem.term, estimator.operator, penalties, ratio, nonnegative, defaults.cg_steps
        )
        agents = [Agent(sensor, defaults.agent_weights.sensor)]
        if ratio:
            prior = self._data_prior(completion, enhance, defaults)
            agents.append(Agent(lambda state, _: (state[0], prior(state[1])), defaults.agent_weights.data))
        image = self._first_image(estimator, completion, nonnegative)
        return agents, (image, estimator.operator(image))


@dataclass(frozen=True)
class Dipiir(WithDataAgent):
    """Consensus of the sensor, the image cGAN and a cGAN that keeps enhancing the missing data."""

    roles = ("image-cgan", "completion", "enhancement")
    paper_defaults = PAPER_IMPLICIT

    def _data_prior(self, completion: Tensor, enhance: Map, defaults: Defaults) -> Map:
        return enhance


@dataclass(frozen=True)
class DipiirExplicit(WithDataAgent):
    """DIPIIR whose data agent pulls towards data that a cGAN completed once (equation 7)."""

    roles = ("image-cgan", "completion")
    paper_defaults = PAPER_EXPLICIT

    def _data_prior(self, completion: Tensor, enhance: Map, defaults: Defaults) -> Map:
        return lambda data: data.lerp(completion, defaults.completion_step)
