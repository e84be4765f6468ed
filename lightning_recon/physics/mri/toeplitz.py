"""AᴴA of a non-Cartesian scan as a convolution, by plain FFTs (Fessler et al., 2005)."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.fft import fft, fft2, ifft

from lightning_recon.physics.mri.nufft import to_pixels


def lag_window(shape: tuple[int, ...]) -> np.ndarray:
    """Return the `(2H, 2W)` share of an image's pixels that have another at each offset, with no offset at (H, W)."""
    return np.outer(*(1 - np.abs(np.arange(-side, side)) / side for side in shape))


@lru_cache(maxsize=8)
@torch.inference_mode(False)  # They are kept, and may be used in training later.
def _phase_ramps(side: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the ramp that shifts a spectrum by half a cell, and its conjugate."""
    ramp = torch.exp(-1j * torch.pi * torch.arange(side) / side)
    return ramp.to(device), ramp.conj_physical().to(device)


class Toeplitz:
    """The convolution of `(..., H, W)` images with the point spread function of weighted `(count, 2)` points.

    It needs the spectrum of the image padded to twice its size. That is taken an axis at a time, as even and odd
    frequencies, each by an FFT of the image's own length. So no zeros are transformed, and all stays in the cache.

    Attributes:
        spectrum: the eigenvalues, in FFT order, of the nearest circulant matrix (T. Chan, 1988).
    """

    @torch.inference_mode(False)
    def __init__(self, points: np.ndarray, shape: tuple[int, ...], weights: np.ndarray | None = None) -> None:
        height, width = shape
        weights = np.ones(len(points)) if weights is None else weights
        spread = to_pixels(weights, points, (2 * height, 2 * width)) / (height * width)
        response, windowed = (
            fft2(torch.from_numpy(np.fft.ifftshift(one))).real for one in (spread, spread * lag_window(shape))
        )
        self.spectrum = windowed[::2, ::2].clamp(min=0).float()
        # By parity of column and row, with the axes swapped as `__call__` has them, and with the inverse FFTs' scale.
        parts = response.reshape(height, 2, width, 2).permute(3, 1, 2, 0) / response.numel()
        self._responses = parts.to(torch.complex64).contiguous()

    def __call__(self, images: Tensor) -> Tensor:
        if self._responses.device != images.device:
            with torch.inference_mode(False):
                self._responses = self._responses.to(images.device)

        def filter_columns(spectra: Tensor, column_parity: int) -> Tensor:
            responses = self._responses[column_parity]
            return _through_padded_fft(
                spectra.mT.contiguous(), lambda part, parity: part.mul_(responses[parity])
            ).mT

        return _through_padded_fft(images, filter_columns)


def _through_padded_fft(values: Tensor, change: Callable[[Tensor, int], Tensor]) -> Tensor:
    """Pad the last axis to twice its length, `change` its even and its odd frequencies, and return, unscaled."""
    ramp, ramp_back = _phase_ramps(values.shape[-1], values.device)
    even = ifft(change(fft(values), 0), norm="forward")
    odd = ifft(change(fft(values * ramp), 1), norm="forward")
    return torch.addcmul(even, odd, ramp_back)
