"""Step: turn 3-D k-space into slices of 2-D k-space."""

from dataclasses import replace

import torch

from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.lazy import LazyArray
from lightning_recon.io.limits import require_holdable
from lightning_recon.io.stack import as_single
from lightning_recon.physics.mri.fourier import to_image
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes


def separate_slices(acquisition: Acquisition, hints: Hints, notes: Notes) -> Acquisition:
    """Return 3-D k-space transformed along its slice axis, the fully sampled readout. It is read whole."""
    if not acquisition.encoded_slices or acquisition.axes is None:
        return acquisition
    require_holdable(acquisition.path, acquisition.data.shape)
    axis = acquisition.axes.index("slice")
    kspace = torch.from_numpy(as_single(acquisition.path, acquisition.data[:]))
    notes.add(f"The 3-D k-space is transformed along its readout into {kspace.shape[axis]} slices.")
    return replace(
        acquisition, data=LazyArray.of(to_image(kspace, dim=(axis,)).numpy()), encoded_slices=False
    )
