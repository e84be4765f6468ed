"""Step: say how the coils' noise will be whitened, or see to it that it is not."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_recon.physics.mri.noise_level import coil_noise_covariance
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.kspace import KSpace
from lightning_recon.preparation.notes import Notes

NOT_WHITENED = "The coils are not whitened: their noise is taken to be equal and independent."


def choose_whitening(kspace: KSpace, hints: Hints, notes: Notes) -> KSpace:
    """Return k-space with the noise covariance that methods with coil maps are to whiten by."""
    samples, measured = kspace.typical
    if len(samples) == 1 or not measured.any():
        return kspace
    if hints.skips("whitening"):
        notes.add(NOT_WHITENED)
        return replace(kspace, coil_noise=white_covariance(samples, measured, kspace.coil_noise))
    source = (
        "the file's noise scan"
        if kspace.coil_noise is not None
        else "the noise in the data, if it can be measured"
    )
    notes.add(f"Methods that use coil maps whiten the coils by {source} (--skip whitening).")
    return kspace


def white_covariance(samples: Tensor, measured: Tensor, known: Tensor | None) -> Tensor:
    """Return a multiple of the identity with the coils' mean noise power, by which whitening changes nothing."""
    covariance = coil_noise_covariance(samples, measured) if known is None else known
    return torch.eye(len(samples)) * float(covariance.diagonal().real.mean())
