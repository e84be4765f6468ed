"""A Fourier series over (angle, bin), fitted in closed form.

Gradient descent learns a sinogram's edges well and its fine texture very slowly. This series takes
the texture: it is the Wiener estimate of whatever the network leaves unexplained.
"""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.physics.ct.fbp import view_cells
from lightning_recon.physics.ct.geometry import Geometry

_NEIGHBOURHOOD = (25, 49)
"""Coefficients that share one estimate of the signal's power."""


def fit_series(residual: Tensor, geometry: Geometry, noise: float) -> Tensor:
    """Complex coefficients `(harmonics, bins + 1)` of a `(views, bins)` residual with white `noise`."""
    angles, bins = geometry.angles, geometry.bins
    spectra = torch.fft.rfft(residual, 2 * bins)
    mirrored = not geometry.curvature
    if mirrored:  # Each parallel view is also the opposite one, reflected in the axis.
        phase = torch.from_numpy(np.exp(-2j * np.pi * geometry.center * np.arange(bins + 1) / bins))
        angles, spectra = (
            np.append(angles, angles + np.pi),
            torch.cat([spectra, spectra.conj() * phase.to(spectra)]),
        )
    shares = view_cells(angles, 2 * np.pi)[0] / (2 * np.pi)
    widest = view_cells(np.unique(np.round(angles % (2 * np.pi), 5)), 2 * np.pi)[0].max()
    harmonics = max(0, math.ceil(np.pi / widest - 0.5) - 1)
    coefficients = (_waves(angles, harmonics).conj().T * torch.from_numpy(shares)).to(spectra) @ spectra
    padding = tuple(side // 2 for side in _NEIGHBOURHOOD)
    power = coefficients.abs().square()[None]
    for size, pad in (((_NEIGHBOURHOOD[0], 1), (padding[0], 0)), ((1, _NEIGHBOURHOOD[1]), (0, padding[1]))):
        power = F.avg_pool2d(power, size, 1, pad, count_include_pad=False)
    floor = noise**2 * bins * float(np.sum(shares**2))
    return coefficients * (1 - floor / power[0].clamp(min=1e-30)).relu()


def evaluate_series(coefficients: Tensor, angles: np.ndarray) -> Tensor:
    spectra = _waves(angles, len(coefficients) // 2).to(coefficients) @ coefficients
    return torch.fft.irfft(spectra)[:, : coefficients.shape[1] - 1]


def _waves(angles: np.ndarray, harmonics: int) -> Tensor:
    return torch.from_numpy(np.exp(1j * np.outer(angles, np.arange(-harmonics, harmonics + 1))))
