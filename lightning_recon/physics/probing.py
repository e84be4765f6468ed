"""What can be found out about any linear operator by applying it. These are the defaults of `Operator`."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from lightning_recon.physics.linear_algebra import (
    Map,
    conjugate_gradient,
    divide_spectrum,
    inner,
    root_mean_square,
    single_precision,
)

if TYPE_CHECKING:
    from lightning_recon.physics.operator import Operator

_PROBES = 12
"""The random images that a spectrum is estimated from. Eigenvalues are then right to about 15%, which is enough."""
_DIRECT_STEPS, _DIRECT_RIDGE = 20, 0.01
"""CG steps of `least_squares_image`, and its ridge relative to the mean eigenvalue of AᴴA.

That ridge keeps noise from growing more than fivefold.
"""
_SMOOTH_STEPS, _SMOOTHNESS = 40, 0.1
"""The same for `smoothest_image` and its penalty on the gradient, which blurs a full scan by under a pixel."""
_HELD_SHARE, _LEAST_HELD = 0.1, 20
"""The share of the samples that is held out, and the fewest with which that is worth doing."""
_LARGEST_HELD = 5.0
"""Samples above this multiple of the root mean square, such as a spectrum's centre, are never held out."""


def random_array(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, seed: int) -> Tensor:
    """Return Gaussian noise that is the same on every device, and leave the caller's random numbers alone."""
    return torch.randn(tuple(shape), dtype=dtype, generator=torch.Generator().manual_seed(seed)).to(device)


def image_dtype(operator: "Operator", device: torch.device) -> torch.dtype:
    """Return float32 if real images stay real on their way to the data and back, else complex64."""
    try:
        back = operator.adjoint(operator(torch.zeros(tuple(operator.image_shape), device=device)))
    except RuntimeError:  # A complex matrix, for one, takes no real vector.
        return torch.complex64
    return single_precision(back).dtype


def responding_entries(operator: "Operator", device: torch.device) -> Tensor | None:
    """Return where a random image gives data other than zero, or `None` if it does everywhere."""
    responds = operator(random_array(operator.image_shape, image_dtype(operator, device), device, 0)) != 0
    return None if bool(responds.all()) else responds


def circulant_spectrum(operator: "Operator", device: torch.device) -> Tensor:
    """Return how much AᴴA passes of each frequency, scaled to its trace. For a convolution that is exact."""
    dtype, power, trace = image_dtype(operator, device), torch.zeros(()), 0.0
    for seed in range(_PROBES):
        flat = torch.fft.ifftn(torch.fft.fftn(random_array(operator.image_shape, dtype, device, seed)).sgn())
        probe = flat if dtype.is_complex else flat.real
        response = single_precision(operator.normal(probe))
        trace += inner(probe, response) / _PROBES  # The probe has norm 1, so this is the mean eigenvalue.
        power = torch.hypot(power, torch.fft.fftn(response).abs())
    return power * (trace / (float(power.mean()) or 1.0))


def least_squares_image(operator: "Operator", data: Tensor) -> Tensor:
    """Minimise |Ax - y|² plus a slight ridge, for each image of `data`."""
    return _penalised_images(operator, data, lambda x: _DIRECT_RIDGE * x, _DIRECT_STEPS)


def smoothest_image(operator: "Operator", data: Tensor) -> Tensor:
    """Minimise |Ax - y|² plus a slight penalty on the gradient, which fills in what the data leave open."""
    return _penalised_images(operator, data, lambda x: _SMOOTHNESS * _negative_laplacian(x), _SMOOTH_STEPS)


def _negative_laplacian(image: Tensor) -> Tensor:
    return sum(
        (2 * image - image.roll(1, axis) - image.roll(-1, axis) for axis in range(image.ndim)), 0 * image
    )


def _penalised_images(operator: "Operator", data: Tensor, penalty: Map, steps: int) -> Tensor:
    """Solve (AᴴA + g `penalty`) x = Aᴴy, where g is the mean eigenvalue and `penalty` is a convolution."""
    spectrum = operator.normal_spectrum(data.device)
    gain, point = float(spectrum.mean()) or 1.0, torch.zeros(tuple(operator.image_shape))
    point.view(-1)[0] = 1
    # The floor is for frequencies that neither term holds, such as the mean under a high-pass filter.
    total = spectrum / gain + torch.fft.fftn(penalty(point)).real.to(data.device) + 1e-4
    images = [
        conjugate_gradient(
            lambda x: single_precision(operator.normal(x)) / gain + penalty(x),
            single_precision(operator.adjoint(one)) / gain,
            steps,
            precondition=lambda x: divide_spectrum(x, total),
        )[0]
        for one in data.reshape(-1, *operator.data_shape)
    ]
    return torch.stack(images).reshape(*data.shape[: -len(operator.data_shape)], *operator.image_shape)


def holdout_masks(operator: "Operator", data: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return masks of the samples to keep and of a random tenth to hold out, or `None` if that is too few."""
    measured = operator.measured_entries(data.device)
    measured = torch.ones_like(data, dtype=torch.bool) if measured is None else measured
    drawn = torch.rand(data.shape, generator=torch.Generator().manual_seed(0)).to(data.device) < _HELD_SHARE
    usual = root_mean_square(data * measured) * math.sqrt(data.numel() / max(1, int(measured.sum())))
    held = measured & drawn & (data.abs() <= _LARGEST_HELD * usual)
    return (measured & ~held, held) if int(held.sum()) >= _LEAST_HELD else None
