"""Steps: turn a stack of stars or of spirals, whose third axis is Cartesian, into slices."""

from dataclasses import replace

import numpy as np
import torch

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.lazy import LazyArray
from lightning_recon.io.limits import require_holdable
from lightning_recon.physics.mri.fourier import to_image
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.kspace import axis_sizes
from lightning_recon.preparation.mri.volume import separate_slices
from lightning_recon.preparation.notes import Notes

_SAME_POINT = 1e-3
"""Points of a trajectory count as the same within this share of its largest coordinate."""
_CLEAR_CONCENTRATION_RATIO = 1.3
"""How many times more concentrated the energy must be in partitions than in the slices that they give."""


def without_third_coordinate(acquisition: Acquisition, points: np.ndarray) -> tuple[Acquisition, np.ndarray]:
    """Return `(frames, slices, shots, samples, 2)` points, and samples whose slice axis holds any partitions."""
    tolerance = _SAME_POINT * np.abs(points).max()
    if points.shape[-1] == 2 or np.ptp(points[..., 2]) <= tolerance:
        return acquisition, points[..., :2]
    varies = [np.ptp(points[..., 2], axis=axis).max() > tolerance for axis in range(4)]
    sizes = axis_sizes(acquisition)
    if varies == [True, False, False, False] and "slice" not in sizes:
        names = tuple("slice" if name == "time" else name for name in sizes)
        acquisition, points = replace(acquisition, axes=names), points.swapaxes(0, 1)
    elif varies == [False, False, True, False] and "slice" not in sizes:
        acquisition, points = _grouped_by_height(acquisition, points, tolerance)
    elif varies != [False, True, False, False]:
        raise _no_stack(acquisition)
    steps = np.diff(points[0, :, 0, 0, 2])
    if np.ptp(steps) > tolerance or np.ptp(points[..., :2], axis=1).max() > tolerance:
        raise _no_stack(acquisition)
    heights = points[0, :, 0, 0, 2] / steps[0]
    if abs(heights[len(heights) // 2]) > 1:
        raise _no_stack(acquisition)
    return replace(acquisition, encoded_slices=True), points[:, :1, ..., :2]


def _grouped_by_height(
    acquisition: Acquisition, points: np.ndarray, tolerance: float
) -> tuple[Acquisition, np.ndarray]:
    """Return samples and points with their one axis of shots split into partitions, by the third coordinate."""
    heights = points[0, 0, :, 0, 2]
    order = np.argsort(heights, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(heights[order]) > tolerance) + 1)
    if len(set(map(len, groups))) > 1:
        raise _no_stack(acquisition)
    require_holdable(acquisition.path, acquisition.data.shape)
    numbers, names = np.sort(groups, axis=1), tuple(axis_sizes(acquisition))
    axis = names.index("shot")
    data = LazyArray.of(acquisition.data[:].take(numbers, axis))
    grouped = replace(acquisition, data=data, axes=(*names[:axis], "slice", *names[axis:]))
    return grouped, points[:, 0][:, numbers]


def _no_stack(acquisition: Acquisition) -> InputError:
    return InputError(
        f"the trajectory of {acquisition.path} is 3-D, and not the same shots in even partitions around zero; give "
        "a 2-D trajectory or such a stack, and leave out any density weights"
    )


def separate_partitions(acquisition: Acquisition, hints: Hints, notes: Notes) -> Acquisition:
    """Return the acquisition transformed along its slice axis, if that is in k-space."""
    if not (acquisition.encoded_slices or acquisition.sampling_is_known) and "slice" in axis_sizes(
        acquisition
    ):
        if hints.skips("partitions") or not _holds_partitions(acquisition):
            notes.add("The slice axis is taken as slices. If it is in k-space, name it partition in --axes.")
            return acquisition
        notes.add("The slice axis peaks in its middle, so it is taken as k-space (--skip partitions).")
        acquisition = replace(acquisition, encoded_slices=True)
    separated = separate_slices(replace(acquisition, sampling_is_known=True), hints, notes)
    return replace(separated, sampling_is_known=acquisition.sampling_is_known)


def _holds_partitions(acquisition: Acquisition) -> bool:
    """Whether the energy peaks in the middle, and spreads out when transformed. That of slices gathers instead."""
    sizes = axis_sizes(acquisition)
    one_shot = acquisition.data[
        tuple(size // 2 if name in ("time", "shot") else slice(None) for name, size in sizes.items())
    ]
    axis = [name for name in sizes if name not in ("time", "shot")].index("slice")
    values = np.nan_to_num(
        np.moveaxis(one_shot, axis, 0).reshape(sizes["slice"], -1).astype(complex), posinf=0, neginf=0
    )
    if not values.any():
        return False
    samples = torch.from_numpy(values / np.abs(values).max())
    stored, transformed = (one.abs().square().sum(dim=1) for one in (samples, to_image(samples, dim=(0,))))
    is_central = abs(int(stored.argmax()) - len(stored) // 2) <= max(1, len(stored) // 8)
    return is_central and bool(
        stored.square().sum() > _CLEAR_CONCENTRATION_RATIO * transformed.square().sum()
    )
