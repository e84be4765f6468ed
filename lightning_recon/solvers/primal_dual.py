"""The primal-dual method of Chambolle and Pock (2011), with a filter for the size of its dual step.

It is ADMM whose data step is one preconditioned step on the multiplier p of the data. An iteration takes one
projection and one back-projection, and holds three images, so it suits volumes. With the step t = 1 / penalty:

    z = prox(x - t Aᴴp, t)
    q = p + M⁻¹ (A(2z - x) - y - p / w)
    (x, p) += relaxation * ((z, q) - (x, p))

It converges if M is at least t AAᴴ + 1 / w (Condat, 2013).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_recon.physics.heap import large_zeros
from lightning_recon.physics.linear_algebra import divide_rows, norm
from lightning_recon.solvers.history import History
from lightning_recon.solvers.least_squares import LeastSquares, Prox

_LEAST_WEIGHT = 1e-8
_PART_SAMPLES = 2**18
"""The samples that are filtered at once, which are few enough to stay in the cache."""


def primal_dual(
    term: LeastSquares,
    bound: Tensor,
    prox: Prox,
    start: Tensor,
    penalties: Sequence[float],
    tolerance: float = 0.0,
    relaxation: float = 1.0,
    dual_steps: int = 1,
) -> tuple[Tensor, History]:
    """Minimise the data term + R(x), with one iteration for each penalty. `bound` is the `data_spectrum`.

    It stops early only once the penalty is at its last value. More `dual_steps` cost a projection and a
    back-projection each, and pay if `prox` is slow.
    """

    def moved(multiplier: Tensor, ahead: Tensor, penalty: float) -> Tensor:
        new = large_zeros(multiplier).copy_(multiplier)
        _ascend(term, new, ahead, bound / penalty)
        for _ in range(dual_steps - 1):
            _ascend(
                term,
                new,
                term.forward(term.adjoint(new - multiplier)).div_(-penalty).add_(ahead),
                bound / penalty,
            )
        return new

    history, x = History(tolerance), large_zeros(start).copy_(start)
    projected = term.forward(x)
    multiplier = moved(large_zeros(projected), projected, penalties[0])
    for count, penalty in enumerate(penalties, 1):
        z = prox(term.adjoint(multiplier).div_(-penalty).add_(x), 1 / penalty)
        has_converged = history.record(norm(x.sub_(z)) / (norm(z) or 1))
        if count == len(penalties) or (has_converged and penalty == penalties[-1]):
            return z, history
        x.mul_(1 - relaxation).add_(z)
        ahead = term.forward(z).lerp_(projected, -1.0)
        del z
        projected.lerp_(ahead, relaxation / 2)
        multiplier.lerp_(moved(multiplier, ahead, penalties[count]), relaxation)
        del ahead
    return x, history


def _ascend(term: LeastSquares, multiplier: Tensor, projected: Tensor, bound: Tensor) -> None:
    """Add M⁻¹ (projected - y - p / w) to p, where `bound` stands for t AAᴴ.

    M⁻¹ is the filter 1 / (bound + 1), between two scalings that shorten the step of samples that weigh under 1.
    """
    least, response = bound.min(), bound + 1
    step = max(1, _PART_SAMPLES // multiplier[0].numel())
    for first in range(0, len(multiplier), step):
        part = slice(first, first + step)
        own, residual = multiplier[part], projected[part] - term.data[part]
        if term.weights is None:
            own += divide_rows(residual.sub_(own), response)
        else:
            variance = term.weights[part].clamp(min=_LEAST_WEIGHT).reciprocal_()
            scale = torch.sqrt_((least + 1) / (least + variance.clamp(min=1)))
            own.addcmul_(scale, divide_rows(residual.addcmul_(own, variance, value=-1).mul_(scale), response))
