"""The data term ½ |Ax - y|² weighted by W, which every solver shares."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.fft import fft2, ifft2, irfft2, rfft2

from lightning_recon.physics.operator import Operator
from lightning_recon.solvers.cg import conjugate_gradient
from lightning_recon.solvers.history import inner, norm

Prox = Callable[[Tensor, float], Tensor]
"""`prox(v, step)` is argmin ½ |x - v|² + step R(x), or a denoiser that stands in for it."""


class LeastSquares:
    """For one slice.

    Args:
        spectrum: of a circulant matrix close to AᴴWA. By default the operator's own, which suits
            `weights` that are about 1 on the samples that see the object.
    """

    def __init__(
        self, operator: Operator, data: Tensor, weights: Tensor | None = None, spectrum: Tensor | None = None
    ) -> None:
        self.operator, self.data, self.weights = operator, data, weights
        self.back_projection = operator.adjoint(self._weigh(data))
        self.spectrum = operator.normal_spectrum(data.device) if spectrum is None else spectrum

    def _weigh(self, data: Tensor) -> Tensor:
        return data if self.weights is None else data * self.weights

    def normal(self, x: Tensor) -> Tensor:
        """AᴴWAx."""
        if self.weights is None:
            return self.operator.normal(x)
        return self.operator.adjoint(self.operator(x) * self.weights)

    def gradient(self, x: Tensor) -> Tensor:
        return self.normal(x) - self.back_projection

    def misfit(self, x: Tensor) -> float:
        """Root mean square of the weighted residual. It is near the noise level for a good fit."""
        return self._size(self.operator(x) - self.data)

    def gradient_and_misfit(self, x: Tensor) -> tuple[Tensor, float]:
        residual = self.operator(x) - self.data
        return self.operator.adjoint(self._weigh(residual)), self._size(residual)

    def _size(self, residual: Tensor) -> float:
        return (inner(residual, self._weigh(residual)) / self.operator.sample_count) ** 0.5

    @cached_property
    def lipschitz(self) -> float:
        """The largest eigenvalue of AᴴWA, by power iteration, with a little to spare."""
        if self.weights is None and self.operator.squared_norm is not None:
            return self.operator.squared_norm
        vector = torch.rand(self.operator.image_shape, generator=torch.Generator().manual_seed(0))
        vector = vector.to(self.back_projection)
        for _ in range(12):
            vector = self.normal(vector / norm(vector))
        return 1.02 * norm(vector)

    def approximate_inverse(self, x: Tensor, penalty: float) -> Tensor:
        """About (AᴴWA + penalty)⁻¹ x, by one FFT pair. It is exact for single-coil MRI."""
        return divide_spectrum(x, self.spectrum + penalty)


def divide_spectrum(x: Tensor, spectrum: Tensor) -> Tensor:
    if x.is_complex():
        return ifft2(fft2(x) / spectrum)
    return irfft2(rfft2(x) * spectrum[:, : x.shape[-1] // 2 + 1].reciprocal(), x.shape[-2:])


class DataProx:
    """argmin ½ |Ax - y|² + penalty/2 |x - v|², for a sequence of nearby v.

    Each call refines the last answer by a few steps of preconditioned CG. It carries the data term's
    gradient along, so a warm start costs no projection.
    """

    def __init__(self, term: LeastSquares, start: Tensor, steps: int) -> None:
        self.term, self.x, self.steps = term, start, steps
        self.gradient = term.gradient(start)

    def __call__(self, v: Tensor, penalty: float) -> Tensor:
        b = (v - self.x).mul_(penalty).sub_(self.gradient)
        correction, residual = conjugate_gradient(
            lambda x: self.term.normal(x).add_(x, alpha=penalty),
            b,
            self.steps,
            precondition=lambda x: self.term.approximate_inverse(x, penalty),
        )
        self.x = self.x + correction
        self.gradient = (v - self.x).mul_(penalty).sub_(residual)
        return self.x
