"""AᴴA of a non-Cartesian scan as a convolution, by plain FFTs (Fessler et al., 2005)."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.fft import fft2, ifft2

from lightning_recon.physics.mri.nufft import to_pixels

_PARTS = ((0, 0), (0, 1), (1, 0), (1, 1))


def lag_window(shape: tuple[int, ...]) -> np.ndarray:
    """Return the `(2H, 2W)` share of an image's pixels that have another at each offset, with no offset at (H, W)."""
    return np.outer(*(1 - np.abs(np.arange(-side, side)) / side for side in shape))


@lru_cache(maxsize=4)
@torch.inference_mode(False)  # They are kept, and may be used in training later.
def _phase_ramps(shape: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the ramps that shift an image's spectrum to each of the `_PARTS`, and their conjugates."""
    rows, columns = torch.arange(shape[0])[:, None] / shape[0], torch.arange(shape[1]) / shape[1]
    ramps = torch.stack([torch.exp(-1j * torch.pi * (i * rows + j * columns)) for i, j in _PARTS])
    return ramps.to(device), ramps.conj_physical().to(device)


class Toeplitz:
    """The convolution of `(..., H, W)` images with the point spread function of weighted `(count, 2)` points.

    It needs the spectrum of the image padded to twice its size. That is taken in four interleaved parts, each the
    plain FFT of the image times a phase ramp, which stay in the cache and take two thirds of the time.

    Attributes:
        spectrum: the eigenvalues, in FFT order, of the nearest circulant matrix (T. Chan, 1988).
    """

    @torch.inference_mode(False)
    def __init__(self, points: np.ndarray, shape: tuple[int, ...], weights: np.ndarray | None = None) -> None:
        height, width = self._shape = shape
        weights = np.ones(len(points)) if weights is None else weights
        spread = to_pixels(weights, points, (2 * height, 2 * width)) / (height * width)
        response, windowed = (
            fft2(torch.from_numpy(np.fft.ifftshift(one))).real for one in (spread, spread * lag_window(shape))
        )
        self.spectrum = windowed[::2, ::2].clamp(min=0).float()
        self._responses = torch.stack([response[i::2, j::2] / 4 for i, j in _PARTS]).to(torch.complex64)

    def __call__(self, images: Tensor) -> Tensor:
        if self._responses.device != images.device:
            with torch.inference_mode(False):
                self._responses = self._responses.to(images.device)
        ramps, ramps_back = _phase_ramps(self._shape, images.device)
        total = ifft2(fft2(images).mul_(self._responses[0]))
        for part in range(1, len(_PARTS)):
            filtered = ifft2(fft2(images * ramps[part]).mul_(self._responses[part]))
            total = torch.addcmul(total, filtered, ramps_back[part])
        return total
