"""Step: leave out shots and ends of readouts that hold only zeros, since they were not measured."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.kspace import KSpaceSlice, Position
from lightning_recon.preparation.mri.non_cartesian.shots import Shots
from lightning_recon.preparation.notes import Notes


def leave_out_empty(shots: Shots, hints: Hints, notes: Notes) -> Shots:
    """Return the shots without those that are empty in the typical slice. The other slices must lack the same."""
    nonzero = shots.kspace.typical[0].ne(0).any(dim=0)
    if not nonzero.any():
        return shots
    kept, (first, last) = nonzero.any(dim=1), nonzero.any(dim=0).nonzero()[[0, -1], 0].tolist()
    span = slice(first, last + 1)

    def without_empty(samples: Tensor, measured: Tensor, _: Position) -> KSpaceSlice:
        if samples.any() and not torch.equal(samples.ne(0).any(dim=2).any(dim=0), kept):
            raise InputError(
                f"{shots.kspace.acquisition.path} has other empty shots in each slice or frame; remove them, and "
                "give a trajectory for each"
            )
        return samples[:, kept, span], measured[kept, span]

    if empty := int((~kept).sum()):
        notes.add(f"{empty} shots hold only zeros, and are left out.")
    if padding := nonzero.shape[1] - (last + 1 - first):
        notes.add(f"{padding} samples at the ends of each shot are zero, and are left out.")
    points = shots.points[:, :, np.flatnonzero(kept), span]
    return replace(shots, kspace=shots.kspace.changed(without_empty), points=points)
