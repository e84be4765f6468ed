"""WavResNet: a residual network on an image's directional wavelet bands (Kang et al., 2018)."""

from functools import lru_cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_recon.networks.convolution import convolution_math, convolve

_DIRECTIONS = (8, 4, 2)
"""In each octave, finest first. With the low-pass band that makes the paper's 15."""
BANDS = sum(_DIRECTIONS) + 1
_MARGIN = 8
"""Pixels added on each side, so that the FFT does not join opposite edges."""
_MODULES, _WIDTH = 6, 48
"""The paper has as many modules, of 128 channels."""
_DETAIL = 0.05
"""The usual size of a detail band's coefficients, over the brightness."""


@lru_cache(maxsize=4)
def _windows(height: int, width: int) -> np.ndarray:
    """Return each band's frequency response, for `rfft2`. Their squares sum to 1, so the frame is tight."""
    rows, columns = np.meshgrid(np.fft.fftfreq(height), np.fft.fftfreq(width), indexing="ij")
    octave = -np.log2(2 * np.hypot(rows, columns).clip(2.0 ** -(len(_DIRECTIONS) + 1), 0.5))
    turn = np.arctan2(rows, columns) / np.pi

    def hat(distance: np.ndarray) -> np.ndarray:
        return np.cos(np.pi / 2 * np.abs(distance).clip(max=1)) ** 2

    powers = [
        hat(octave - level) * hat((turn * count - direction + count / 2) % count - count / 2)
        for level, count in enumerate(_DIRECTIONS)
        for direction in range(count)
    ]
    power = np.stack([*powers, hat(octave - len(_DIRECTIONS))])
    # A real filter responds alike to opposite frequencies, also at Nyquist's, which has no sign.
    power = (power + np.roll(power[:, ::-1, ::-1], 1, axis=(1, 2))) / 2
    return np.sqrt(power[..., : width // 2 + 1]).astype(np.float32)


def directional_bands(images: Tensor) -> Tensor:
    """Return the `(..., BANDS, H, W)` undecimated bands of real images. The low-pass one is last."""
    windows = torch.from_numpy(_windows(*images.shape[-2:])).to(images.device)
    return torch.fft.irfft2(torch.fft.rfft2(images)[..., None, :, :] * windows, images.shape[-2:])


def join_bands(bands: Tensor) -> Tensor:
    """The inverse, and the adjoint, of `directional_bands`."""
    windows = torch.from_numpy(_windows(*bands.shape[-2:])).to(bands.device)
    return torch.fft.irfft2((torch.fft.rfft2(bands) * windows).sum(dim=-3), bands.shape[-2:])


class _Module(nn.Module):
    """Three convolutions and a bypass."""

    def __init__(self) -> None:
        super().__init__()
        self.first, self.second, self.third = (nn.Conv2d(_WIDTH, _WIDTH, 3, padding=1) for _ in range(3))
        for layer, gain in ((self.first, 2**0.5), (self.second, 2**0.5), (self.third, 0.3)):
            nn.init.orthogonal_(layer.weight, gain)

    def forward(self, x: Tensor) -> Tensor:
        return convolve(
            self.third, convolve(self.second, convolve(self.first, x, relu=True), relu=True), add=x
        )


class WavResNet(nn.Module):
    """Estimates the change to each band of `(B, channels, H, W)` images, and returns the change to the images."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.head = nn.Conv2d(channels * BANDS, _WIDTH, 3, padding=1)
        self.stack = nn.ModuleList(_Module() for _ in range(_MODULES))
        self.merge = nn.Conv2d((_MODULES + 1) * _WIDTH, _WIDTH, 1)
        self.tail = nn.Conv2d(_WIDTH, channels * BANDS, 3, padding=1)
        for parameter in self.tail.parameters():
            nn.init.zeros_(parameter)

    def forward(self, images: Tensor) -> Tensor:
        inside = (..., slice(_MARGIN, -_MARGIN), slice(_MARGIN, -_MARGIN))
        bands = directional_bands(F.pad(images, [_MARGIN] * 4, mode="replicate"))[inside]
        x = torch.cat([bands[:, :, :-1] / _DETAIL, bands[:, :, -1:]], dim=2).flatten(1, 2)
        with convolution_math(x):
            features = [convolve(self.head, x)]
            for module in self.stack:
                features.append(module(features[-1]))
            change = convolve(self.tail, convolve(self.merge, torch.cat(features, dim=1), relu=True))
        change = F.pad(_DETAIL * change.float(), [_MARGIN] * 4)
        return join_bands(change.unflatten(1, (-1, BANDS)))[inside]
