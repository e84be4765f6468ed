"""Step: leave out the columns of k-space that the file's header calls padding."""

from dataclasses import replace

import torch

from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.kspace import KSpace
from lightning_recon.preparation.notes import Notes


def exclude_padding(kspace: KSpace, hints: Hints, notes: Notes) -> KSpace:
    """Return k-space in which the padded columns do not count as measured."""
    columns = kspace.acquisition.acquired_columns
    if columns is None or columns.all():
        return kspace
    notes.add(f"The header marks {(~columns).sum()} of {len(columns)} columns as padding.")
    acquired = torch.from_numpy(columns)
    return replace(kspace, slices=lambda: ((samples, mask & acquired) for samples, mask in kspace.slices()))
