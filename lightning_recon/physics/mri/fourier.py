"""Centred orthonormal Fourier transforms, as fastMRI defines them."""

import torch
from torch import Tensor
from torch.fft import fftn, fftshift, ifftn, ifftshift

_PHASE_BANDWIDTH = 0.025
"""The standard deviation, in cycles a pixel, of the Gaussian low-pass filter that smooths a phase."""


def as_complex(array: Tensor) -> Tensor:
    """Return the array as complex64 or wider, because torch refuses half-precision FFTs."""
    return array.to(torch.promote_types(array.dtype, torch.complex64))


def to_kspace(image: Tensor, dim: tuple[int, ...] = (-2, -1)) -> Tensor:
    return fftshift(fftn(ifftshift(as_complex(image), dim), dim=dim, norm="ortho"), dim)


def to_image(kspace: Tensor, dim: tuple[int, ...] = (-2, -1)) -> Tensor:
    return fftshift(ifftn(ifftshift(as_complex(kspace), dim), dim=dim, norm="ortho"), dim)


def smoothed_phase(image: Tensor) -> Tensor:
    """The phase of the image's lowest frequencies, as numbers of magnitude 1."""
    rows, columns = (torch.fft.fftfreq(side, device=image.device) for side in image.shape[-2:])
    window = torch.exp(-(rows[:, None] ** 2 + columns**2) / (2 * _PHASE_BANDWIDTH**2))
    return torch.exp(1j * torch.fft.ifft2(torch.fft.fft2(image) * window).angle())
