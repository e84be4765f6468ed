"""Sparsity in the orthonormal Db4 basis."""

import numpy as np
import pywt
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.networks.base import from_channels, to_channels
from lightning_recon.priors.planes import across_planes

_PAIR = np.array(pywt.Wavelet("db4").filter_bank[2:])
_KERNELS = np.einsum("ai,bj->abij", _PAIR, _PAIR).reshape(4, 1, 8, 8)
# Synthesis without the zeros of up-sampling: 4x4 neighbouring coefficients give 2x2 pixels.
_POLYPHASE = (
    _KERNELS.reshape(4, 4, 2, 4, 2)[:, ::-1, :, ::-1].transpose(2, 4, 0, 1, 3).reshape(4, 4, 4, 4).copy()
)


def analyse(images: Tensor, levels: int) -> tuple[Tensor, list[Tensor]]:
    """The periodic transform of real `(C, H, W)` images whose sides divide by 2 ** `levels`.

    Returns the coarse images and each level's `(C, 3, h, w)` details, finest first.
    """
    kernels, details = torch.from_numpy(_KERNELS).to(images), []
    for _ in range(levels):
        bands = F.conv2d(_wrapped(images[:, None], 3, 3), kernels, stride=2)
        images = bands[:, 0]
        details.append(bands[:, 1:])
    return images, details


def synthesise(coarse: Tensor, details: list[Tensor]) -> Tensor:
    """Return the images that `analyse` took apart."""
    kernels = torch.from_numpy(_POLYPHASE).to(coarse)
    for detail in reversed(details):
        bands = _wrapped(torch.cat([coarse[:, None], detail], dim=1), 3, 0)
        coarse = F.pixel_shuffle(F.conv2d(bands, kernels), 2)[:, 0].roll((-3, -3), (1, 2))
    return coarse


def _wrapped(images: Tensor, before: int, after: int) -> Tensor:
    """Pad the last two axes periodically, by so many pixels before and after."""
    height, width = images.shape[-2:]
    if min(height, width) < before:  # torch wraps around once at most.
        longer = _wrapped(images.repeat(1, 1, before, before), before, after)
        return longer[..., : height + before + after, : width + before + after]
    return F.pad(images, (before, after, before, after), mode="circular")


class WaveletSparsity:
    """The proximal map of `weight` * the l1 norm of the detail coefficients.

    Args:
        shifts: with 0 the basis is fixed. Otherwise each call averages over this many shifts of the basis,
            drawn anew (cycle spinning), which removes its blocky artefacts.
    """

    def __init__(self, weight: float, levels: int, shifts: int = 0) -> None:
        self.weight, self.levels, self.shifts = weight, levels, shifts
        self._rng, self._calls = np.random.default_rng(0), 0

    def __call__(self, image: Tensor, step: float) -> Tensor:
        self._calls += 1
        return across_planes(lambda plane: self._shrink(plane, step), image, self._calls)

    def _shrink(self, image: Tensor, step: float) -> Tensor:
        (height, width), block = image.shape, 2**self.levels
        padded = F.pad(to_channels(image[None])[0], (0, -width % block, 0, -height % block))
        offsets = self._rng.integers(block, size=(self.shifts, 2)).tolist() or [[0, 0]]
        total = torch.zeros_like(padded)
        for down, across in offsets:
            coarse, details = analyse(padded.roll((down, across), (1, 2)), self.levels)
            # Soft thresholding of the complex magnitude.
            kept = [d * (1 - self.weight * step * d.square().sum(dim=0).rsqrt()).relu() for d in details]
            total += synthesise(coarse, kept).roll((-down, -across), (1, 2))
        return from_channels(total[None, :, :height, :width])[0] / len(offsets)
