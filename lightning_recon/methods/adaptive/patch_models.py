"""Sparse patch models that are learned from the scan itself, or beforehand: section V of the review."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch

from lightning_recon.errors import InputError
from lightning_recon.methods.base import Method
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.iterative import Iterative, Outcome
from lightning_recon.methods.needs import ANY_2D_OPERATOR
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import Tv
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.scan import modality_of
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.constraints import constrained
from lightning_recon.priors.dictionary import Dictionary
from lightning_recon.priors.patches import PatchModel, PatchSparsity, cosines
from lightning_recon.priors.transforms import Union
from lightning_recon.solvers.admm import admm


@dataclass(frozen=True)
class Defaults:
    """Fitted on training images.

    Attributes:
        weight: of the prior, over the noise variance.
        thresholds: the first and the last, over the brightness.
        noise_factor: the last is at least this times the root of the relative noise.
        memory: the share of ADMM's multiplier that is kept. A full one clears aliasing quickly, but it
            gathers CT's noise until that passes the threshold.
        learn: where a union of transforms comes from.
    """

    weight: float
    thresholds: tuple[float, float]
    noise_factor: float
    memory: float
    iterations: int
    learn: str


DEFAULTS = {
    "ct": Defaults(0.42, (0.08, 0.04), 0.14, 0.0, 14, "beforehand"),
    "mri": Defaults(1.0, (0.4, 0.06), 0.4, 1.0, 60, "scan"),
    "image": Defaults(1.0, (0.4, 0.06), 0.4, 1.0, 60, "scan"),
}
_PATCH_SIDE, _TRANSFORMS, _TV_ITERATIONS = 6, 8, 40
_LARGEST_SIDE, _MOST_MODELS = 12, 256


@dataclass(frozen=True)
class Patchwise(Iterative):
    """Data steps and patch steps in turn, from the TV image, with a threshold that falls.

    Attributes:
        patch_size: side of a patch; by default 6.
        threshold: the last one, in the image's units. It is the review's lambda.
    """

    operators = ANY_2D_OPERATOR
    footprint = Footprint(images=16, data=5, plane_bytes=380)
    patch_size: int | None = None
    threshold: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 2 <= self.side <= _LARGEST_SIDE:
            raise InputError(f"patch_size is {self.patch_size}; give 2 to {_LARGEST_SIDE}")

    @property
    def side(self) -> int:
        return self.patch_size or _PATCH_SIDE

    @abstractmethod
    def _model(self, problem: Problem, library: Library) -> tuple[PatchModel, int]:
        """Return the patch model and the side of its patches."""

    def _solve(self, problem: Problem, nonnegative: bool, library: Library) -> Outcome:
        defaults, b = DEFAULTS[problem.modality], problem.brightness
        weight = self.strength * (self.weight or defaults.weight * problem.noise**2)
        first, last = (b * level for level in defaults.thresholds)
        last = self.threshold or max(last, b * defaults.noise_factor * problem.relative_noise**0.5)
        thresholds = np.geomspace(last, max(first, last), self.iterations or defaults.iterations)[::-1]
        model, side = self._model(problem, library)
        prox = constrained(PatchSparsity(model, side, weight, b), self.real, nonnegative)
        start = Tv(iterations=_TV_ITERATIONS, nonnegative=nonnegative).solve_problem(problem, library).image
        penalties = (2 * weight / thresholds**2).tolist()
        image, history = admm(problem.term, prox, start, penalties, memory=defaults.memory)
        return image, history, {"weight": weight, "threshold": last, "patch_size": side}


@dataclass(frozen=True)
class DictionaryMethod(Patchwise):
    """SOUP-DIL: a dictionary of patches, learned from the scan itself. Needs no training.

    Attributes:
        atoms: by default four for each pixel of a patch.
    """

    atoms: int | None = None

    def _model(self, problem: Problem, library: Library) -> tuple[PatchModel, int]:
        count = self.atoms or 4 * self.side**2
        if count > 4 * _MOST_MODELS:
            raise InputError(f"atoms is {count}; give at most {4 * _MOST_MODELS}")
        return Dictionary(cosines(self.side, int(count**0.5) + 1)[1 : count + 1]), self.side


@dataclass(frozen=True)
class Transform(Patchwise):
    """A union of sparsifying transforms, learned from the scan (UNITE) or beforehand (PWLS-ULTRA).

    Attributes:
        learn: by default `beforehand` for CT, and `scan` for MRI or if one of its settings is given: those
            below, or `patch_size`.
        transforms: how many; by default 8.
        gamma: with it they are only kept well conditioned, as in equation 17; 0.03 is usual. Without, they
            are unitary, as in equation 18.
    """

    roles = ("transform",)
    learn: Literal["scan", "beforehand"] | None = None
    transforms: int | None = None
    gamma: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.learn == "beforehand" and self._has_learning_settings:
            raise InputError("trained transforms are fixed; leave out patch_size, transforms and gamma")
        if (self.transforms or 0) > _MOST_MODELS:
            raise InputError(f"transforms is {self.transforms}; give at most {_MOST_MODELS}")

    @property
    def _has_learning_settings(self) -> bool:
        return bool(self.patch_size or self.transforms or self.gamma)

    def resolve(self, library: Library) -> Method:
        return replace(self, learn=self.learn or "beforehand") if library.given_role == "transform" else self

    def network_roles(self, operator: Operator) -> tuple[str, ...]:
        learn = self.learn or (
            "scan" if self._has_learning_settings else DEFAULTS[modality_of(operator)].learn
        )
        return self.roles if learn == "beforehand" else ()

    def _model(self, problem: Problem, library: Library) -> tuple[PatchModel, int]:
        device: torch.device = problem.start.device
        if self.network_roles(problem.operator):
            trained = library.network("transform", problem.network_modality, device)
            return Union(trained.get_parameter("matrices"), learns=False), trained.config["side"]
        return Union.untrained(self.transforms or _TRANSFORMS, self.side, self.gamma, device), self.side
