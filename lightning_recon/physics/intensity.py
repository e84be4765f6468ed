"""Intensity scales: Hounsfield units, and the brightness that relative settings refer to."""

import torch.nn.functional as F
from torch import Tensor

WATER_PER_MM = 0.0192
"""Linear attenuation of water at about 70 keV."""
AIR_HU = -1000.0
_COARSE_SIDE = 48
"""Pixels a side that an image is averaged down to before its brightness is taken."""


def to_attenuation(hounsfield: Tensor, water: float = WATER_PER_MM) -> Tensor:
    """Convert HU to linear attenuation. Values below air, such as a scanner's padding of -2000, count as air."""
    return (1 - hounsfield.clamp(min=AIR_HU) / AIR_HU) * water


def to_hounsfield(attenuation: Tensor, water: float = WATER_PER_MM) -> Tensor:
    return (1 - attenuation / water) * AIR_HU


def brightness(image: Tensor) -> float:
    """Return the typical magnitude of the object in one image or volume: v for a uniform object of value v.

    Empty background does not lower it, and noise and streaks are averaged out first.
    """
    values = image.abs() if image.is_complex() else image
    coarse = F.avg_pool2d(values.detach()[None], max(1, min(image.shape[-2:]) // _COARSE_SIDE)).abs()
    coarse = coarse.cpu().double()
    total = float(coarse.sum())
    return float(coarse.square().sum()) / total if total else 0.0


def unit_of(image: Tensor) -> float | complex:
    """Return what to divide a slice by for a network: its brightness and, if it is complex, its overall phase."""
    size = brightness(image) or 1.0
    if not image.is_complex():
        return size
    total = complex((image / size * (image / size).abs()).sum())
    return size * total / abs(total) if total else size
