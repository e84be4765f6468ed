"""Real and non-negative images."""

from dataclasses import dataclass

from torch import Tensor

from lightning_recon.solvers.least_squares import Prox


def constrained(prox: Prox, real: bool, nonnegative: bool) -> Prox:
    """Return `prox` restricted to real images, and clipped at zero if `nonnegative`. The image keeps its type."""
    if not (real or nonnegative):
        return prox

    def apply(image: Tensor, step: float) -> Tensor:
        result = prox(image.real.to(image.dtype), step).real
        return (result.relu() if nonnegative else result).to(image.dtype)

    return apply


@dataclass(frozen=True)
class Negativity:
    """A smooth stand-in for x >= 0: `weight` / 2 times the square of what lies below zero."""

    weight: float

    def value(self, u: Tensor) -> float:
        return self.weight / 2 * float(u.clamp(max=0).double().square().sum())

    def derivatives(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return self.weight * u.clamp(max=0), self.weight * (u < 0)
