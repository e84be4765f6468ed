"""Step: leave out coils that are dead, or that give only loud noise."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.kspace import KSpace, positions
from lightning_recon.preparation.notes import Notes

_CENTRE_SHARE, _FEWEST_CENTRAL = 0.01, 48
"""The centre is this share of the samples, and at least 48. The mean power of 48 samples of noise is practically never
twice its expected value."""
_NO_SIGNAL, _CLEAR_SIGNAL = 2, 8
"""The power in the centre of k-space over that in its outer half, for a coil with no signal and for a sound one."""
_LOUD, _SILENT = 9, 0.01
"""A coil's noise power over the sound coils'. Between these, a coil without signal is only far from the object."""


def leave_out_broken_coils(
    kspace: KSpace, hints: Hints, notes: Notes, radius: Tensor | None = None
) -> KSpace:
    """Return k-space without the coils that have no signal in any slice, and noise unlike the others'.

    `radius` is each sample's distance from the centre of k-space, if they do not lie on a grid.
    """
    samples, measured = kspace.typical
    if len(samples) < 2 or measured.sum() < 4 * _FEWEST_CENTRAL or hints.skips("broken-coils"):
        return kspace
    radius = _distance_from_peak(samples) if radius is None else radius
    centre, rim = _powers(samples, measured, radius)
    if not (sound := centre > _CLEAR_SIGNAL * rim).any():
        return kspace
    usual = rim[sound].median()
    loud = rim > _LOUD * usual
    broken = (centre <= _NO_SIGNAL * rim) & (loud | (rim <= _SILENT * usual))
    for position in positions(kspace.sizes):  # All of the file's, so that --slices keeps the same coils.
        if not broken.any():
            break
        centre, rim = _powers(*kspace.read(position), radius)
        broken &= centre <= _NO_SIGNAL * rim
    if not broken.any():
        return kspace
    for coil in broken.nonzero()[:, 0].tolist():
        fault = "gives only noise, far above the others'" if loud[coil] else "is dead"
        notes.add(f"Coil {coil}, counted from 0, {fault}, and is left out (--skip broken-coils).")
    kept, noise = (~broken).nonzero()[:, 0], kspace.coil_noise
    kspace = kspace.changed(lambda coils, mask, _: (coils[kept], mask))
    kspace = kspace.with_calibration_changed(lambda coils: coils[kept])
    return replace(
        kspace, coil_noise=None if noise is None else noise[kept][:, kept], kept_coils=kept.tolist()
    )


def _distance_from_peak(samples: Tensor) -> Tensor:
    """Return `(H, W)` cycles a pixel from the centre of k-space, which a shifted echo moves from the middle."""
    power = samples.abs().double().square()
    # Each coil's power is normalised, so that a loud coil does not decide.
    shares = (power / power.sum(dim=(1, 2), keepdim=True)).nansum(dim=0)
    peak = divmod(int(shares.argmax()), shares.shape[1])
    rows, columns = ((torch.arange(side) - at) / side for side, at in zip(shares.shape, peak, strict=True))
    return torch.hypot(rows[:, None], columns)


def _powers(samples: Tensor, measured: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    """Return each coil's mean power in the measured samples nearest the centre, and in their outer half."""
    radius = radius[measured]
    central = min(len(radius), max(_FEWEST_CENTRAL, round(_CENTRE_SHARE * len(radius))))
    power = samples[:, measured].abs().double().square()
    inner, outer = radius <= radius.kthvalue(central).values, radius >= radius.median()
    return power[:, inner].mean(dim=1), power[:, outer].mean(dim=1)
