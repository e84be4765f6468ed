"""What the methods that pair the data term with a prior share."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.problem import Problem
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library
from lightning_recon.solvers.history import History

Outcome = tuple[Tensor, History, dict[str, Any]]
"""The image, the solver's history and the method's estimates."""


@dataclass(frozen=True)
class Iterative(Method):
    """Attributes:
    noise: standard deviation of a sample.
    weight: of the prior, against ½ |Ax - y|².
    strength: multiplies the weight. Above 1 gives smoother images.
    nonnegative: by default on for CT, unless the data say otherwise. For MRI it implies `real`.
    real: take an MR image as real, as the MRI paper does. Measured k-space has phase.
    """

    noise: float | None = None
    weight: float | None = None
    strength: float = 1.0
    iterations: int | None = None
    nonnegative: bool | None = None
    real: bool = False

    def __call__(self, scan: Scan, library: Library) -> Solution:
        return self.solve_problem(Problem.of(scan, self.noise), library)

    def solve_problem(self, problem: Problem, library: Library) -> Solution:
        nonnegative = problem.looks_nonnegative if self.nonnegative is None else self.nonnegative
        image, history, estimates = self._solve(problem, nonnegative, library)
        estimates |= {
            "noise": problem.noise,
            "nonnegative": nonnegative,
            "iterations": len(history.series["change"]),
            "misfit": problem.term.misfit(image),
        }
        return Solution(image, estimates, dict(history.series))

    @abstractmethod
    def _solve(self, problem: Problem, nonnegative: bool, library: Library) -> Outcome: ...
