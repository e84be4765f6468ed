"""Step: leave out the columns of k-space that the file's header calls padding."""

import torch

from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.kspace import KSpace
from lightning_recon.preparation.notes import Notes

_MOST_IN_PADDING = 0.25
"""The largest share of a slice's energy that padding may hold. True padding holds nothing, or only noise."""


def exclude_padding(kspace: KSpace, hints: Hints, notes: Notes) -> KSpace:
    """Return k-space in which the padded columns do not count as measured, unless they hold the signal."""
    columns = kspace.acquisition.acquired_columns
    if columns is None or columns.all() or hints.skips("padding"):
        return kspace
    acquired = torch.from_numpy(columns)
    energy = kspace.typical[0].abs().double().square().sum(dim=(0, 1))
    claim = f"The header marks {(~columns).sum()} of {len(columns)} columns as padding"
    if energy[~acquired].sum() > _MOST_IN_PADDING * energy.sum():
        notes.warn(f"{claim}, but they hold much of the signal, so they are kept.")
        return kspace
    notes.add(f"{claim} (--skip padding).")
    return kspace.changed(lambda samples, measured, _: (samples, measured & acquired))
