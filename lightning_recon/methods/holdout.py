"""Setting some measurements aside, to see how well an image predicts what it was not made from."""

from dataclasses import dataclass

from torch import Tensor

from lightning_recon.methods.problem import Problem
from lightning_recon.physics.linear_algebra import inner
from lightning_recon.solvers.least_squares import LeastSquares


@dataclass(frozen=True)
class Holdout:
    """`kept` is the problem without the samples of `held`. Its start has not seen them either."""

    kept: Problem
    held: LeastSquares

    @classmethod
    def of(cls, problem: Problem) -> "Holdout | None":
        """Split the data as their operator sees fit. Returns `None` if there are too few."""
        if (parts := problem.operator.hold_out(problem.term.data, problem.term.weights)) is None:
            return None
        kept, held = (LeastSquares(part.operator, part.data, part.weights) for part in parts)
        return cls(problem.with_term(kept), held)

    def best_share(self, first: Tensor, second: Tensor) -> float:
        """Return the s for which s * first + (1 - s) * second predicts best. Above 1/2, `first` is better."""
        difference = self.held.forward(first - second)
        weighted = self.held.operator.weigh_as_image(self.held.weigh(difference))
        return -inner(weighted, self.held.residual(second)) / (inner(weighted, difference) or 1.0)
