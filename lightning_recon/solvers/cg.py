"""Conjugate gradients (Hestenes and Stiefel, 1952)."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_recon.solvers.history import inner

Map = Callable[[Tensor], Tensor]


def conjugate_gradient(
    apply: Map, b: Tensor, iterations: int, tolerance: float = 1e-4, precondition: Map | None = None
) -> tuple[Tensor, Tensor]:
    """Solve `apply(x) = b` from zero, for a Hermitian positive map. Returns x and the residual b - apply(x).

    To start from x₀, solve for the correction with b - apply(x₀). Stops once |residual| <= tolerance |b|.
    """
    x, residual = torch.zeros_like(b), b
    direction, previous = x, 1.0
    small = tolerance**2 * inner(b, b)
    for _ in range(iterations):
        if inner(residual, residual) <= small:
            break
        z = residual if precondition is None else precondition(residual)
        energy = inner(residual, z)
        direction = z.add(direction, alpha=energy / previous)
        mapped = apply(direction)
        curvature = inner(direction, mapped)
        if curvature <= 0 or energy <= 0:
            break
        x, residual = (
            x.add(direction, alpha=energy / curvature),
            residual.sub(mapped, alpha=energy / curvature),
        )
        previous = energy
    return x, residual
