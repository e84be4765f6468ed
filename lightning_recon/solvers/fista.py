"""FISTA (Beck and Teboulle, 2009). With a denoiser for the prox it is the CoIL paper's equation 17."""

import math
from collections.abc import Sequence
from typing import Protocol

from torch import Tensor

from lightning_recon.solvers.history import History
from lightning_recon.solvers.least_squares import Prox


class Smooth(Protocol):
    """A differentiable data term, with the Lipschitz constant of its gradient."""

    @property
    def lipschitz(self) -> float: ...

    def gradient(self, x: Tensor) -> Tensor: ...


def fista(term: Smooth, prox: Prox, start: Tensor, boosts: Sequence[float]) -> tuple[Tensor, History]:
    """Minimise `term` + R(x), with one iteration for each boost, which multiplies R. Plain FISTA has all at 1."""
    history, step = History(), 1 / term.lipschitz
    x, s, q = start, start, 1.0
    for boost in boosts:
        x, previous = prox(s - step * term.gradient(s), step * boost), x
        q, q_before = (1 + math.sqrt(1 + 4 * q * q)) / 2, q
        s = x + (q_before - 1) / q * (x - previous)
        history.converged(x, previous)
    return x, history
