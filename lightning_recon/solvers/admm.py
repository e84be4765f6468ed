"""ADMM, in its penalised form and in the MRI paper's constrained form."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from lightning_recon.physics.linear_algebra import norm
from lightning_recon.solvers.history import History
from lightning_recon.solvers.least_squares import DataProx, LeastSquares, Prox
from lightning_recon.solvers.primal_dual import primal_dual


def admm(
    term: LeastSquares,
    prox: Prox,
    start: Tensor,
    penalties: Sequence[float],
    tolerance: float = 0.0,
    cg_steps: int = 2,
    relaxation: float = 1.0,
    memory: float = 1.0,
) -> tuple[Tensor, History]:
    """Minimise the data term + R(x), with one iteration for each penalty (Boyd et al., 2011).

    The history's `gap` is |x - z| / |z|. It stops early only once the penalty is at its last value.
    `memory` is the share of the multiplier that is kept. With 0 this is block coordinate descent on the data
    term + penalty/2 |x - z|² + R(z). An operator with a `data_spectrum` is solved by `primal_dual`, whose steps do
    as much as two of CG.
    """
    if memory == 1 and (bound := term.operator.data_spectrum(start.device)) is not None:
        return primal_dual(term, bound, prox, start, penalties, tolerance, relaxation, max(1, cg_steps // 2))
    history, z = History(tolerance), start
    iterates = admm_iterates(term, prox, start, penalties, cg_steps, relaxation, memory)
    for penalty, (x, new) in zip(penalties, iterates, strict=True):
        z, previous = new, z
        if history.converged(z, previous, gap=norm(x - z) / (norm(z) or 1)) and penalty == penalties[-1]:
            break
    return z, history


def admm_iterates(
    term: LeastSquares,
    prox: Prox,
    start: Tensor,
    penalties: Sequence[float],
    cg_steps: int = 2,
    relaxation: float = 1.0,
    memory: float = 1.0,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the x and z of each of `admm`'s iterations. Nothing is measured, so nothing waits for a device."""
    data_prox = DataProx(term, start, cg_steps)
    z, u, before = start, torch.zeros_like(start), penalties[0]
    for penalty in penalties:
        u, before = u * (memory * before / penalty), penalty
        x = data_prox(z - u, penalty)
        v = z.lerp(x, relaxation) + u
        z = prox(v, 1 / penalty)
        u = v - z
        yield x, z


def noise_radius(noise: float, samples: int) -> float:
    """Return the MRI paper's epsilon: two standard deviations above the expected norm of complex noise."""
    return noise * math.sqrt(samples + 2 * math.sqrt(samples))


def constrained_admm(
    term: LeastSquares,
    prox: Prox,
    start: Tensor,
    penalties: Sequence[float],
    epsilon: float,
    tolerance: float = 0.0,
) -> tuple[Tensor, History]:
    """Minimise R(x) subject to |Ax - y| <= epsilon: equations 3 and 6 of the MRI paper.

    The history's `gap` is how far the residual lies outside that ball, relative to |y|.
    """
    history, delta = History(tolerance), 1 / term.lipschitz
    root = 1.0 if term.weights is None else term.weights.sqrt()
    size = norm(root * term.data) or 1

    def onto_ball(n: Tensor) -> Tensor:
        return n * min(1.0, epsilon / (norm(n) or 1))

    x, s = start, root * term.residual(start)
    n, v, before = onto_ball(-s), torch.zeros_like(s), penalties[0]
    for rho in penalties:
        v, before = v * (before / rho), rho
        x, previous = prox(x - delta * term.adjoint(root * (s + n - v)), delta / rho), x
        s = root * term.residual(x)
        n = onto_ball(v - s)
        v = v - (s + n)
        if history.converged(x, previous, gap=max(0.0, norm(s) - epsilon) / size) and rho == penalties[-1]:
            break
    return x, history
