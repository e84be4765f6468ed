"""What the methods that pair the data term with a prior share."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.problem import Problem
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library
from lightning_recon.solvers.history import History

Outcome = tuple[Tensor, History, dict[str, Any]]
"""The image, the solver's history and the method's estimates."""


@dataclass(frozen=True)
class IterativeSettings(Method):
    """The settings of every method that weighs the data term against a prior.

    Attributes:
        noise: standard deviation of a sample.
        weight: of the prior, against ½ |Ax - y|².
        strength: multiplies the weight. Above 1 gives smoother images.
        nonnegative: by default on for real images, unless the data say otherwise. It implies `real`.
        real: take an MR image as real, as the MRI paper does. Measured k-space has phase.
    """

    footprint = Footprint(images=16, data=5)
    noise: float | None = None
    weight: float | None = None
    strength: float = 1.0
    iterations: int | None = None
    nonnegative: bool | None = None
    real: bool = False

    def _solution(self, problem: Problem, solve: Callable[[bool], Outcome]) -> Solution:
        """Call `solve(nonnegative)`, and add to its outcome what every iterative method records."""
        nonnegative = problem.looks_nonnegative if self.nonnegative is None else self.nonnegative
        image, history, estimates = solve(nonnegative)
        estimates |= {
            "noise": problem.noise,
            "nonnegative": nonnegative,
            "iterations": len(history.series["change"]),
            "misfit": problem.term.misfit(image),
        }
        return Solution(image, estimates, dict(history.series))


@dataclass(frozen=True)
class Iterative(IterativeSettings):
    """An iterative method that needs nothing but the `Problem`."""

    def __call__(self, scan: Scan, library: Library) -> Solution:
        return self.solve_problem(Problem.of(scan, self.noise), library)

    def solve_problem(self, problem: Problem, library: Library) -> Solution:
        return self._solution(problem, lambda nonnegative: self._solve(problem, nonnegative, library))

    @abstractmethod
    def _solve(self, problem: Problem, nonnegative: bool, library: Library) -> Outcome: ...
