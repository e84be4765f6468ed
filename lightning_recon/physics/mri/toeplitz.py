"""AᴴA of a non-Cartesian scan as a convolution, by plain FFTs (Fessler et al., 2005)."""

import numpy as np
import torch
from torch import Tensor
from torch.fft import fft2, ifft2

from lightning_recon.physics.mri.nufft import to_pixels


def lag_window(shape: tuple[int, ...]) -> np.ndarray:
    """Return the `(2H, 2W)` share of an image's pixels that have another at each offset, with no offset at (H, W)."""
    return np.outer(*(1 - np.abs(np.arange(-side, side)) / side for side in shape))


class Toeplitz:
    """The convolution of `(..., H, W)` images with the point spread function of `(count, 2)` points.

    It needs the spectrum of the image padded to twice its size. That is taken in four interleaved parts, each the
    plain FFT of the image times a phase ramp, which stay in the cache and take two thirds of the time.

    Attributes:
        spectrum: the eigenvalues, in FFT order, of the nearest circulant matrix (T. Chan, 1988).
    """

    def __init__(self, points: np.ndarray, shape: tuple[int, ...]) -> None:
        height, width = shape
        spread = to_pixels(np.ones(len(points)), points, (2 * height, 2 * width)) / (height * width)
        response, windowed = (
            fft2(torch.from_numpy(np.fft.ifftshift(one))).real for one in (spread, spread * lag_window(shape))
        )
        self.spectrum = windowed[::2, ::2].clamp(min=0).float()
        parts = [(down, across) for down in (0, 1) for across in (0, 1)]
        rows, columns = torch.arange(height)[:, None] / height, torch.arange(width) / width
        self._responses = torch.stack([response[i::2, j::2] / 4 for i, j in parts]).to(torch.complex64)
        self._ramps = torch.stack([torch.exp(-1j * torch.pi * (i * rows + j * columns)) for i, j in parts])
        self._ramps_back = self._ramps.conj_physical()

    def __call__(self, images: Tensor) -> Tensor:
        if self._ramps.device != images.device:
            self._responses, self._ramps, self._ramps_back = (
                one.to(images.device) for one in (self._responses, self._ramps, self._ramps_back)
            )
        total = ifft2(fft2(images).mul_(self._responses[0]))
        for part in range(1, len(self._ramps)):
            filtered = ifft2(fft2(images * self._ramps[part]).mul_(self._responses[part]))
            total = torch.addcmul(total, filtered, self._ramps_back[part])
        return total
