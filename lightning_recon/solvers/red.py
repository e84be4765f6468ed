"""Regularisation by denoising (Romano et al., 2017) by gradient steps: the CoIL paper's equation 16."""

from collections.abc import Callable, Sequence

from torch import Tensor

from lightning_recon.solvers.history import History
from lightning_recon.solvers.least_squares import DataProx, LeastSquares


def red(
    term: LeastSquares,
    denoise: Callable[[Tensor, float], Tensor],
    start: Tensor,
    taus: Sequence[float],
    precondition: bool = True,
) -> tuple[Tensor, History]:
    """x⁺ = x - gamma [gradient(x) + tau (x - denoise(x, tau))], once for each tau.

    Plainly, gamma is 1 / (L + tau). With `precondition` it is close to (AᴴWA + tau)⁻¹, which has the same
    fixed point and reaches it in far fewer calls of the denoiser.
    """
    history, x = History(), start
    data_prox = DataProx(term, start, 3) if precondition else None
    for tau in taus:
        clean, previous = denoise(x, tau), x
        if data_prox is None:
            x = x - (term.gradient(x) + tau * (x - clean)) / (term.lipschitz + tau)
        else:
            x = data_prox(clean, tau)
        history.converged(x, previous)
    return x, history
