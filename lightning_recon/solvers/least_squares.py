"""The data term ½ |Ax - y|² weighted by W, which every solver shares."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from lightning_recon.physics.linear_algebra import (
    conjugate_gradient,
    divide_spectrum,
    inner,
    inner_on_device,
    norm,
    single_precision,
)
from lightning_recon.physics.operator import Operator, count_samples

Prox = Callable[[Tensor, float], Tensor]
"""`prox(v, step)` is argmin ½ |x - v|² + step R(x), or a denoiser that stands in for it."""
_POWER_STEPS, _POWER_MARGIN = 12, 1.02
"""Steps of power iteration, and a factor on its result, which approaches the largest eigenvalue from below."""


class LeastSquares:
    """The data term of one image, 2-D or 3-D.

    Args:
        spectrum: of a circulant matrix close to AᴴWA. By default the operator's own, which suits
            `weights` that are about 1 on the samples that see the object.
    """

    def __init__(
        self, operator: Operator, data: Tensor, weights: Tensor | None = None, spectrum: Tensor | None = None
    ) -> None:
        self.operator, self.data, self.weights = operator, data, weights
        self.spectrum = operator.normal_spectrum(data.device) if spectrum is None else spectrum

    @cached_property
    def back_projection(self) -> Tensor:
        return self.adjoint(self.weigh(self.data))

    @cached_property
    def sample_count(self) -> int:
        return count_samples(self.operator, self.data.device)

    def weigh(self, data: Tensor) -> Tensor:
        return data if self.weights is None else data * self.weights

    def _like_data(self, array: Tensor) -> Tensor:
        """Return the array in single precision unless the data are double. A user's operator may answer in double."""
        return array if self.data.real.dtype == torch.float64 else single_precision(array)

    def forward(self, x: Tensor) -> Tensor:
        return self._like_data(self.operator(x))

    def adjoint(self, data: Tensor) -> Tensor:
        return self._like_data(self.operator.adjoint(data))

    def normal(self, x: Tensor) -> Tensor:
        """Return AᴴWAx."""
        if self.weights is None:
            return self._like_data(self.operator.normal(x))
        return self.adjoint(self.forward(x) * self.weights)

    def residual(self, x: Tensor) -> Tensor:
        return self.forward(x) - self.data

    def gradient(self, x: Tensor) -> Tensor:
        return self.normal(x) - self.back_projection

    def misfit(self, x: Tensor) -> float:
        """Return the root mean square of the weighted residual. It is near the noise level for a good fit."""
        residual = self.residual(x)
        return (inner(residual, self.weigh(residual)) / self.sample_count) ** 0.5

    def gradient_and_misfit(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return `gradient` and `misfit` for the cost of one projection. The misfit stays on the device."""
        residual = self.residual(x)
        weighted = self.weigh(residual)
        return self.adjoint(weighted), (inner_on_device(residual, weighted) / self.sample_count).sqrt()

    @cached_property
    def lipschitz(self) -> float:
        """The largest eigenvalue of AᴴWA, by power iteration, with a little to spare."""
        if self.weights is None and self.operator.squared_norm is not None:
            return self.operator.squared_norm
        vector = torch.rand(self.back_projection.shape, generator=torch.Generator().manual_seed(0))
        vector = vector.to(self.back_projection)
        for _ in range(_POWER_STEPS):
            vector = self.normal(vector / norm(vector))
        return _POWER_MARGIN * norm(vector)

    def approximate_inverse(self, x: Tensor, penalty: float) -> Tensor:
        """About (AᴴWA + penalty)⁻¹ x, by one FFT pair. It is exact for single-coil MRI."""
        return divide_spectrum(x, self.spectrum + penalty)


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
            lambda x: self.term.normal(x).add(x, alpha=penalty),
            b,
            self.steps,
            precondition=lambda x: self.term.approximate_inverse(x, penalty),
        )
        self.x = self.x + correction
        self.gradient = (v - self.x).mul_(penalty).sub_(residual)
        return self.x
