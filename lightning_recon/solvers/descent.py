"""Preconditioned nonlinear conjugate gradients for a sum of smooth convex costs (Fessler and Booth, 1999)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from lightning_recon.physics.linear_algebra import Map, inner
from lightning_recon.solvers.history import History

_HALVINGS = 12
"""The most step lengths that the line search tries, each half of the one before."""


class Potential(Protocol):
    """A smooth convex function that is a sum over the entries of its argument."""

    def value(self, u: Tensor) -> float: ...

    def derivatives(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Each entry's slope, and a curvature to size a step by."""
        ...


@dataclass(frozen=True)
class Cost:
    """`potential` of the linear map `forward` of the image."""

    potential: Potential
    forward: Map = torch.clone
    adjoint: Map = torch.clone


def descend(
    costs: Sequence[Cost], start: Tensor, precondition: Map, iterations: int, tolerance: float = 0.0
) -> tuple[Tensor, History]:
    """Minimise the sum of `costs` from `start`.

    The history's `objective` never rises. The line search needs no further projection.
    """

    def total(values: Sequence[Tensor]) -> float:
        return sum(cost.potential.value(u) for cost, u in zip(costs, values, strict=True))

    history, x, mapped = History(tolerance), start, [cost.forward(start) for cost in costs]
    objective, energy = total(mapped), 1.0
    direction = scaled = torch.zeros_like(start)
    for _ in range(iterations):
        slopes, curvatures = zip(
            *(cost.potential.derivatives(u) for cost, u in zip(costs, mapped, strict=True)), strict=True
        )
        gradient = sum((cost.adjoint(slope) for cost, slope in zip(costs, slopes, strict=True)), 0 * x)
        scaled, before = precondition(gradient), scaled
        direction = max(0.0, inner(gradient, scaled - before) / energy) * direction - scaled  # Polak-Ribière
        energy = inner(gradient, scaled) or 1.0
        moves = [cost.forward(direction) for cost in costs]
        bend = sum(inner(move, curvature * move) for move, curvature in zip(moves, curvatures, strict=True))
        step, previous = -inner(gradient, direction) / (bend or 1.0), x
        for _ in range(_HALVINGS):
            trial = [u.add(move, alpha=step) for u, move in zip(mapped, moves, strict=True)]
            if (value := total(trial)) <= objective:
                x, mapped, objective = x.add(direction, alpha=step), trial, value
                break
            step /= 2
        if history.converged(x, previous, objective=objective):
            break
    return x, history
