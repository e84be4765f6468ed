"""The noise level of k-space, from the places where it holds least signal."""

import math

import torch
from torch import Tensor

from lightning_recon.physics.mri.fourier import to_image

_BLOCK = 64
_QUANTILE = 0.1
# The 10% quantile of the mean of 64 unit exponentials: a gamma law.
_BLOCK_QUANTILE = 0.8436


def kspace_noise(kspace: Tensor, mask: Tensor) -> float:
    """Root mean square of the complex noise in a sample of one `(H, W)` slice.

    Signal only ever adds power, so the quietest of several views of the data is the best estimate:
    the rim of k-space and, where whole readouts are measured, the positions along the readout
    that lie outside the object.
    """
    rows, columns = (torch.arange(n) / n - (n // 2) / n for n in mask.shape)
    radius = torch.hypot(rows[:, None], columns)
    series = [kspace[mask][radius[mask].argsort()]]
    for data, sampled, offset in ((kspace, mask, columns), (kspace.T, mask.T, rows)):
        whole = sampled.all(dim=0)
        if whole.any():
            outer = whole & (offset.abs() >= offset[whole].abs().median())
            series.append(to_image(data[:, outer], dim=(0,)).flatten())
    return math.sqrt(min(_quiet_power(samples) for samples in series))


def _quiet_power(samples: Tensor) -> float:
    power = samples.abs().double().square()
    if len(power) < 2 * _BLOCK:
        return float(power.median()) / math.log(2)
    blocks = power[: len(power) // _BLOCK * _BLOCK].view(-1, _BLOCK).mean(dim=1)
    return float(blocks.quantile(_QUANTILE)) / _BLOCK_QUANTILE
