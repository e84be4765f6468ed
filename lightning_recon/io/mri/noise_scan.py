"""The coils' noise covariance, from readouts taken without excitation."""

import numpy as np

from lightning_recon.io.mri.grid import Grid, central, to_profile
from lightning_recon.io.mri.readouts import Readouts

_FEWEST_SAMPLES_A_COIL = 4
"""With fewer, whitening by the estimate adds more noise than it removes."""
_MOST_READOUTS = 512
"""Enough for an error below 1% in each entry."""


def noise_covariance(noise: Readouts, image: Readouts, grid: Grid) -> np.ndarray | None:
    """Return the `(coils, coils)` covariance in one sample of an image readout, or `None` if it cannot be told.

    Variance goes with the bandwidth, the inverse of the dwell time. Only the share of the band that the image keeps
    is used, since the receiver's filter falls off outside it.
    """
    coils, dwell = int(image["coils"][0]), float(image["dwell"][0])
    noise = noise.where(np.flatnonzero((noise["coils"] == coils) & (noise["samples"] > 0))[:_MOST_READOUTS])
    total, count = np.zeros((coils, coils), np.complex128), 0
    for own_dwell, samples in zip(noise["dwell"], noise.samples(), strict=True):
        size = samples.shape[-1]
        band = to_profile(samples.astype(np.complex128))[
            :, central(size, size * grid.shown[0] // grid.size[0])
        ]
        total += band @ band.conj().T * (own_dwell / dwell if own_dwell > 0 and dwell > 0 else 1)
        count += band.shape[-1]
    if count < _FEWEST_SAMPLES_A_COIL * coils or not np.isfinite(total).all() or not total.any():
        return None
    return total / count
