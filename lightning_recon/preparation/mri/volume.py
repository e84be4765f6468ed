"""Step: turn 3-D k-space into slices of 2-D k-space."""

from dataclasses import replace

import numpy as np
import torch

from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.lazy import LazyArray, lazy_blocks
from lightning_recon.io.limits import require_holdable
from lightning_recon.io.stack import as_single
from lightning_recon.physics.mri.fourier import to_image
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes


def separate_slices(acquisition: Acquisition, hints: Hints, notes: Notes) -> Acquisition:
    """Return 3-D k-space transformed along its slice axis, which is fully sampled, and without slice oversampling.

    One frame is held at a time if time is the first axis, and else the whole array.
    """
    if not acquisition.encoded_slices or acquisition.axes is None:
        return acquisition
    path, shape, axis = acquisition.path, acquisition.data.shape, acquisition.axes.index("slice")
    outer = int(acquisition.axes[0] == "time")
    require_holdable(path, shape[outer:])
    count = acquisition.shown_slices or shape[axis]
    first, sliced_shape = (shape[axis] - count) // 2, (*shape[:axis], count, *shape[axis + 1 :])

    def separated(kspace: LazyArray) -> LazyArray:
        def read(frame: int) -> np.ndarray:
            volume = torch.from_numpy(as_single(path, kspace[frame] if outer else kspace[:]))
            return to_image(volume, dim=(axis - outer,)).narrow(axis - outer, first, count).numpy()

        return lazy_blocks(shape[:outer], sliced_shape[outer:], read)

    along = "" if acquisition.sampling_is_known else " along its readout"
    notes.add(f"The 3-D k-space is transformed{along} into {count} slices.")
    return replace(
        acquisition,
        data=separated(acquisition.data),
        calibration=None if acquisition.calibration is None else separated(acquisition.calibration),
        encoded_slices=False,
        shown_slices=None,
    )
