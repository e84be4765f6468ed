"""The iteration that the sparse patch models share: section V of the review."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from lightning_recon.errors import require_between
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.iterative import Iterative, Outcome
from lightning_recon.methods.needs import ANY_2D_OPERATOR
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import Tv
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.constraints import constrained
from lightning_recon.solvers.admm import admm
from lightning_recon.solvers.least_squares import Prox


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

    def scaled(self, factor: float) -> "Defaults":
        """Return these with every threshold times `factor`, and the same ADMM penalties."""
        first, last = self.thresholds
        return replace(
            self,
            weight=self.weight * factor**2,
            thresholds=(first * factor, last * factor),
            noise_factor=self.noise_factor * factor,
        )


DEFAULTS = {
    "ct": Defaults(0.42, (0.08, 0.04), 0.14, 0.0, 14, "beforehand"),
    "mri": Defaults(1.0, (0.4, 0.06), 0.4, 1.0, 60, "scan"),
    "image": Defaults(1.0, (0.4, 0.06), 0.4, 1.0, 60, "scan"),
}
_PATCH_SIDE, _LARGEST_SIDE, _TV_ITERATIONS = 6, 12, 40


@dataclass(frozen=True)
class Patchwise(Iterative):
    """Data steps and patch steps in turn, from the TV image, with a threshold that falls.

    Attributes:
        patch_size: side of a patch; by default `default_side`.
        threshold: the last one, in the image's units. It is the review's lambda.
    """

    operators = ANY_2D_OPERATOR
    footprint = Footprint(images=16, data=5, plane_bytes=380)
    default_side: ClassVar[int] = _PATCH_SIDE
    patch_size: int | None = None
    threshold: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("patch_size", self.side, 2, _LARGEST_SIDE)

    @property
    def side(self) -> int:
        return self.patch_size or self.default_side

    @abstractmethod
    def _prior(self, problem: Problem, library: Library, weight: float) -> tuple[Prox, int]:
        """Return the proximal map of the patch model at that weight, and the side of its patches."""

    def _defaults(self, modality: str) -> Defaults:
        return DEFAULTS[modality]

    def _solve(self, problem: Problem, nonnegative: bool, library: Library) -> Outcome:
        defaults, b = self._defaults(problem.modality), problem.brightness
        weight = self.strength * (self.weight or defaults.weight * problem.noise**2)
        first, last = (b * level for level in defaults.thresholds)
        last = self.threshold or max(last, b * defaults.noise_factor * problem.relative_noise**0.5)
        thresholds = np.geomspace(last, max(first, last), self.iterations or defaults.iterations)[::-1]
        prior, side = self._prior(problem, library, weight)
        prox = constrained(prior, self.real, nonnegative)
        start = Tv(iterations=_TV_ITERATIONS, nonnegative=nonnegative).solve_problem(problem, library).image
        penalties = (2 * weight / thresholds**2).tolist()
        image, history = admm(problem.term, prox, start, penalties, memory=defaults.memory)
        return image, history, {"weight": weight, "threshold": last, "patch_size": side}
