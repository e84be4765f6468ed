"""Noise models for simulation, and the least noise that any scan is taken to have."""

import math

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError

LEAST_RELATIVE_NOISE = 1e-3
"""The lowest noise estimate, relative to the data's root mean square. No model fits better than about 60 dB."""
MEDIAN_OF_ABS_NORMAL = 0.6745
"""The median magnitude of real Gaussian noise of standard deviation 1. Dividing by it gives a robust estimate."""


def add_gaussian(data: Tensor, snr: float, rng: np.random.Generator, mask: Tensor | None = None) -> Tensor:
    """Add white noise to the sampled entries, scaled so that 20 log10(|data| / |noise|) is exactly `snr`."""
    if not math.isfinite(snr):
        raise InputError(f"snr is {snr}; give a finite number of dB, or none for noise-free data")
    noise = torch.from_numpy(rng.standard_normal((*data.shape, 2), dtype=np.float32))
    noise = torch.view_as_complex(noise) if data.is_complex() else noise[..., 0]
    if mask is not None:
        noise = noise * mask
    return data + noise * (data.norm() / noise.norm() * 10 ** (-snr / 20))


def add_poisson(line_integrals: Tensor, photons: float, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Count `photons` a ray through the object. Returns the noisy line integrals and the counts.

    A ray that no photon passes is read as half a photon, which keeps its logarithm finite.
    """
    expected = photons * np.exp(-line_integrals.double().clamp(min=0).numpy())
    counts = torch.from_numpy(rng.poisson(expected)).double().clamp(min=0.5)
    return (photons / counts).log().float(), counts.float()
