"""Inner products, circulant solves and conjugate gradients, for real or complex arrays of any shape."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.fft import fftn, ifftn, irfftn, rfftn

Map = Callable[[Tensor], Tensor]
_RUN = 2048
"""How many products of an inner product are summed in single precision. Those sums are added in double."""
_FEW_ITERATIONS = 4
"""Up to so many iterations, CG on a GPU never waits for its stopping test. The solvers' inner steps take 2 to 4."""


def inner(a: Tensor, b: Tensor) -> float:
    """Return the real part of the inner product, over all axes."""
    return float(inner_on_device(a, b))


def inner_on_device(a: Tensor, b: Tensor) -> Tensor:
    """Return `inner` as a tensor without a gradient, for which the host need not wait."""
    a, b = a.detach().flatten(), b.detach().flatten()
    if not (_is_long_on_host(a) and _is_long_on_host(b) and (a.dtype, a.shape) == (b.dtype, b.shape)):
        return a.vdot(b).real
    first, second = (np.ascontiguousarray(one.numpy(force=True)).view(np.float32) for one in (a, b))
    whole = len(first) - len(first) % _RUN
    runs = np.einsum("ij,ij->i", first[:whole].reshape(-1, _RUN), second[:whole].reshape(-1, _RUN))
    return torch.tensor(
        runs.sum(dtype=np.float64) + np.einsum("i,i", first[whole:], second[whole:]), dtype=torch.float32
    )


def mean_of(values: Tensor) -> float:
    """Return the mean of real values. As with `inner`, the number of threads does not change it."""
    return float(
        values.numpy(force=True).mean(dtype=np.float64) if _is_long_on_host(values) else values.mean()
    )


def _is_long_on_host(a: Tensor) -> bool:
    """Whether torch would share a sum of `a` among its threads, and so round it differently for each number."""
    return type(a) is Tensor and a.is_cpu and a.numel() > _RUN and a.dtype in (torch.float32, torch.complex64)


def norm(a: Tensor) -> float:
    return math.sqrt(inner(a, a))


def root_mean_square(a: Tensor) -> float:
    return norm(a) / a.numel() ** 0.5


def single_precision(array: Tensor) -> Tensor:
    return array.to(torch.complex64 if array.is_complex() else torch.float32)


def divide_spectrum(x: Tensor, spectrum: Tensor) -> Tensor:
    """Apply the inverse of the circulant matrix whose eigenvalues, in FFT order, are `spectrum`."""
    axes = tuple(range(-spectrum.ndim, 0))
    if x.is_complex():
        return ifftn(fftn(x, dim=axes) / spectrum, dim=axes)
    half = spectrum[..., : x.shape[-1] // 2 + 1]
    return irfftn(rfftn(x, dim=axes) * half.reciprocal(), spectrum.shape, axes)


def divide_rows(x: Tensor, response: Tensor) -> Tensor:
    """Divide the `rfft` of the last axis, zero-padded to the even length that `response` is for, by `response`."""
    length = 2 * (len(response) - 1)
    return torch.fft.irfft(torch.fft.rfft(x, length) * response.reciprocal(), length)[..., : x.shape[-1]]


def conjugate_gradient(
    apply: Map, b: Tensor, iterations: int, tolerance: float = 1e-4, precondition: Map | None = None
) -> tuple[Tensor, Tensor]:
    """Solve `apply(x) = b` from zero, for a Hermitian positive map (Hestenes and Stiefel, 1952).

    Returns x and the residual b - apply(x). It stops once |residual| <= tolerance |b|. To start from x₀,
    solve for the correction with b - apply(x₀).
    """
    if not b.is_cpu and iterations <= _FEW_ITERATIONS:
        return conjugate_gradient_on_device(apply, b, iterations, tolerance, precondition)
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


def conjugate_gradient_on_device(
    apply: Map, b: Tensor, iterations: int, tolerance: float, precondition: Map | None
) -> tuple[Tensor, Tensor]:
    """Return what `conjugate_gradient` does, but read no number back. Where that stops, steps have length 0."""
    x, residual = torch.zeros_like(b), b
    small = tolerance**2 * inner_on_device(b, b)
    direction, previous, going = x, torch.ones_like(small), torch.ones_like(small, dtype=torch.bool)
    for _ in range(iterations):
        going = going & ~(inner_on_device(residual, residual) <= small)
        z = residual if precondition is None else precondition(residual)
        energy = inner_on_device(residual, z)
        direction = z + torch.where(going, energy / previous, 0) * direction
        mapped = apply(direction)
        curvature = inner_on_device(direction, mapped)
        going = going & ~((curvature <= 0) | (energy <= 0))
        length = torch.where(going, energy / curvature, 0)
        x, residual, previous = x + length * direction, residual - length * mapped, energy
    return x, residual
