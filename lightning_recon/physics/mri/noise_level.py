"""The noise level of k-space, from the places where it holds least signal."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from lightning_recon.physics.mri.fourier import to_image

_BLOCK = 64
"""The samples in a block, over which the power is averaged."""
_QUANTILE = 0.1
"""The noise level is read from this quantile of the blocks' powers."""
# The 10% quantile of the mean of 64 unit exponentials: a gamma law.
_BLOCK_QUANTILE = 0.8436
_QUIET_SHARE = 0.2
"""The coils' covariance is taken from this share of the blocks, the quietest."""
_SHORTEST_END = 8
"""The fewest samples at a readout's outer end that are worth transforming."""


def kspace_noise(kspace: Tensor, mask: Tensor) -> float:
    """Return the root mean square of the complex noise in a sample of one `(H, W)` slice."""
    return quiet_level(_quiet_views(kspace, mask))


def quiet_level(views: Iterable[Tensor]) -> float:
    """Return the noise level of the quietest of several series of one coil's samples. Signal only ever adds power."""
    return math.sqrt(min(map(_quiet_power, views)))


def coil_noise_covariance(kspace: Tensor, mask: Tensor) -> Tensor:
    """Return the `(coils, coils)` covariance of the quietest samples of `(coils, H, W)` k-space."""
    return quiet_covariance(_quiet_views(kspace.cpu(), mask))


def quiet_covariance(views: Iterable[Tensor]) -> Tensor:
    """Return the coils' covariance in the quietest stretches of several `(coils, samples)` series."""
    estimates = []
    for samples in views:
        size = min(_BLOCK, samples.shape[1])
        blocks = samples[:, : samples.shape[1] // size * size].unflatten(1, (-1, size)).to(torch.complex128)
        power = blocks.abs().square().mean(dim=2)
        loudness = (power / power.median(dim=1, keepdim=True).values.clamp(min=1e-300)).sum(dim=0)
        quiet = blocks[:, loudness.argsort()[: math.ceil(_QUIET_SHARE * len(loudness))]].flatten(1)
        estimates.append(quiet @ quiet.mH / quiet.shape[1])
    return min(estimates, key=lambda covariance: float(covariance.diagonal().real.median()))


def _quiet_views(kspace: Tensor, mask: Tensor) -> list[Tensor]:
    """Return series `(..., samples)` in which stretches without signal are likely.

    They are k-space from its centre to its rim and, where whole readouts are measured, the outer readouts
    transformed to positions, some of which lie outside the object.
    """
    rows, columns = (torch.arange(n) / n - (n // 2) / n for n in mask.shape)
    radius = torch.hypot(rows[:, None], columns)
    series = [kspace[..., mask][..., radius[mask].argsort()]]
    for data, sampled, offset in ((kspace, mask, columns), (kspace.mT, mask.T, rows)):
        whole = sampled.all(dim=0)
        if whole.any():
            outer = whole & (offset.abs() >= offset[whole].abs().median())
            series.append(to_image(data[..., outer], dim=(-2,)).flatten(-2))
    return series


def quiet_readouts(data: Tensor, radius: Tensor) -> list[Tensor]:
    """Return what `_quiet_views` does, for `(coils, shots, samples)` at these distances from k-space's centre.

    The outer end of each readout is transformed under a window, since its two ends do not meet.
    """
    series, length = [data.flatten(1)[:, radius.flatten().argsort()]], radius.shape[1] // 4
    if length >= _SHORTEST_END:
        ends = data[..., :length] if radius[:, 0].mean() > radius[:, -1].mean() else data[..., -length:]
        window = torch.hann_window(length)
        series.append(to_image(ends * window / window.square().mean().sqrt(), dim=(-1,)).mT.flatten(1))
    return series


def _quiet_power(samples: Tensor) -> float:
    """Return the noise power of one series of samples, from its quietest blocks or, if it is short, its median."""
    power = samples.abs().double().square()
    if len(power) < 2 * _BLOCK:
        return float(power.median()) / math.log(2)
    blocks = power[: len(power) // _BLOCK * _BLOCK].view(-1, _BLOCK).mean(dim=1)
    return float(blocks.quantile(_QUANTILE)) / _BLOCK_QUANTILE
