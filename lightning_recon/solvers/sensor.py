"""DIPIIR's sensor agent: equations 5, 17, 22 and 25 of the paper, which differ only in their operators."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_recon.physics.linear_algebra import conjugate_gradient, divide_spectrum
from lightning_recon.physics.operator import Operator
from lightning_recon.solvers.consensus import State
from lightning_recon.solvers.least_squares import LeastSquares


class SensorAgent:
    """(x, d) = argmin |y - Ax|²_W + |d - Bx|² + a |x - x_s|² + b |d - d_s|², for a state (x_s, d_s).

    d has a closed form given x, so CG runs on the image alone. For single-coil MRI its preconditioner is
    exact, and one step solves it. Each call starts from the last answer. x >= 0 is held by one ADMM sweep a
    call, whose multiplier is carried along, so it is exact at equilibrium.

    Args:
        coupling: B, from the image to the data unknown. With `None` the state is the image alone.
        penalties: a for each iteration.
        data_ratio: b / a.
    """

    def __init__(
        self,
        term: LeastSquares,
        coupling: Operator | None,
        penalties: Sequence[float],
        data_ratio: float = 1.0,
        nonnegative: bool = False,
        cg_steps: int = 3,
    ) -> None:
        self.term, self.coupling, self.penalties = term, coupling, penalties
        self.data_ratio, self.nonnegative, self.cg_steps = data_ratio, nonnegative, cg_steps
        self._spectrum = 0.0 if coupling is None else coupling.normal_spectrum(term.data.device)
        self._x: Tensor | None = None
        self._clipped, self._multiplier = torch.zeros(()), torch.zeros(())

    def __call__(self, state: State, iteration: int) -> State:
        term, coupling, a = self.term, self.coupling, self.penalties[iteration]
        b = a * self.data_ratio
        share, bound = b / (1 + b), a if self.nonnegative else 0.0
        if self._x is None:
            self._x = self._clipped = state[0]

        def normal(x: Tensor) -> Tensor:
            result = term.normal(x) + (a + bound) * x
            return result if coupling is None else result + share * coupling.normal(x)

        pull = term.back_projection + a * state[0] + bound * self._clipped - self._multiplier
        if coupling is not None:
            pull = pull + share * coupling.adjoint(state[1])
        spectrum = term.spectrum + share * self._spectrum + (a + bound)
        correction, _ = conjugate_gradient(
            normal, pull - normal(self._x), self.cg_steps, precondition=lambda x: divide_spectrum(x, spectrum)
        )
        self._x = x = self._x + correction
        if self.nonnegative:
            self._clipped = (x + self._multiplier / bound).relu()
            self._multiplier = self._multiplier + bound * (x - self._clipped)
            x = self._clipped
        return (x,) if coupling is None else (x, (coupling(x) + b * state[1]) / (1 + b))
