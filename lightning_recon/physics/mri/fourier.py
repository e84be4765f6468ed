"""Centred orthonormal Fourier transforms, as fastMRI defines them."""

import torch
from torch import Tensor
from torch.fft import fftn, fftshift, ifftn, ifftshift


def as_complex(array: Tensor) -> Tensor:
    """At least complex64, because half-precision FFTs are refused."""
    return array.to(torch.promote_types(array.dtype, torch.complex64))


def to_kspace(image: Tensor, dim: tuple[int, ...] = (-2, -1)) -> Tensor:
    return fftshift(fftn(ifftshift(as_complex(image), dim), dim=dim, norm="ortho"), dim)


def to_image(kspace: Tensor, dim: tuple[int, ...] = (-2, -1)) -> Tensor:
    return fftshift(ifftn(ifftshift(as_complex(kspace), dim), dim=dim, norm="ortho"), dim)
