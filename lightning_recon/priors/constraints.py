"""Real and non-negative images."""

from torch import Tensor

from lightning_recon.solvers.least_squares import Prox


def constrained(prox: Prox, real: bool, nonnegative: bool) -> Prox:
    """`prox` on the real part, then clipped at zero. The image keeps its type."""
    if not (real or nonnegative):
        return prox

    def apply(image: Tensor, step: float) -> Tensor:
        result = prox(image.real.to(image.dtype), step).real
        return (result.relu() if nonnegative else result).to(image.dtype)

    return apply
