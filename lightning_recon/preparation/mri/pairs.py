"""Step: join real and imaginary parts that are stored along an axis of length 2."""

from dataclasses import replace

import numpy as np

from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.complex_pairs import joined_along
from lightning_recon.io.extensions import MATLAB, extension
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.axes import AXIS_NAMES, SHOT_AXIS_NAMES
from lightning_recon.preparation.notes import Notes


def join_pairs(acquisition: Acquisition, hints: Hints, notes: Notes) -> Acquisition:
    """Return a real array as complex k-space if it holds pairs, and else unchanged."""
    if (axis := _pair_axis(acquisition, hints)) is None:
        return acquisition
    notes.add("The axis of length 2 is taken as the real and imaginary parts of k-space (--skip pairs).")
    return replace(acquisition, data=joined_along(acquisition.data, axis), holds="kspace")


def _pair_axis(acquisition: Acquisition, hints: Hints) -> int | None:
    """Return the axis of a real array that holds real and imaginary parts, or `None` if none does."""
    data, holds = acquisition.data, hints.holds or acquisition.holds
    twos = [axis for axis, side in enumerate(data.shape) if side == 2]
    if data.ndim < 3 or not twos or acquisition.axes or holds not in (None, "kspace") or hints.skips("pairs"):
        return None
    if np.iscomplexobj(data[(slice(1),) * data.ndim]):
        return None
    # The file's last axis. A MATLAB array is read with its first two axes moved behind that one.
    last = data.ndim - (3 if extension(acquisition.path) == MATLAB else 1)
    if hints.axes:
        names = set(hints.axis_names)
        if len(names) != data.ndim - 1 or not names <= {*AXIS_NAMES, *SHOT_AXIS_NAMES}:
            return None
        return last if last in twos else twos[0] if len(twos) == 1 else None
    if last not in twos:
        return None
    if holds == "kspace":
        return last
    # No detector is two bins wide, and k-space has both signs.
    if last != data.ndim - 1 or hints.angles is not None or acquisition.angles is not None:
        return None
    return last if (data[tuple(side // 2 for side in data.shape[:-3])] < 0).any() else None
