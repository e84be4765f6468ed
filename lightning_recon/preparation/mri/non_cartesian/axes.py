"""Step: name the axes of non-Cartesian samples, as the user or the file says, or else by their sizes and peaks."""

from dataclasses import replace
from itertools import permutations

import h5py
import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.extensions import MATLAB, extension
from lightning_recon.io.lazy import LazyArray
from lightning_recon.io.limits import MOST_COILS
from lightning_recon.io.unpacking import Index
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.matlab_axes import (
    Names,
    first_two_last,
)
from lightning_recon.preparation.mri.axes import SHOT_AXIS_NAMES
from lightning_recon.preparation.mri.non_cartesian.layout import StoredTrajectory
from lightning_recon.preparation.mri.peaks import profiles
from lightning_recon.preparation.notes import Notes

_GUESSES = (
    ("sample",),
    ("shot", "sample"),
    ("coil", "sample"),
    ("time", "shot", "sample"),
    ("coil", "shot", "sample"),
    ("time", "coil", "shot", "sample"),
)
"""The sets of axes that an array without names may have, in any order."""
_PEAK, _FLAT = 6, 3
"""The strongest place's power over the median one's: along readouts, and along shots, which all cross the centre."""


def name_shot_axes(
    acquisition: Acquisition, trajectory: StoredTrajectory | None, hints: Hints, notes: Notes
) -> Acquisition:
    """Return the acquisition with a name for every axis, among them "shot" and "sample"."""
    if acquisition.sampling_is_known:
        hints.refuse(f"{acquisition.path} names its own axes", "axes")
        return acquisition
    stated = _named_by_user(acquisition, hints) if hints.axes else _of_bart_file(acquisition)
    data = acquisition.data if stated else _squeezed(acquisition.data)
    candidates = stated or _guesses(acquisition, data.shape, trajectory)
    if trajectory is not None:
        candidates = [one for one in candidates if trajectory.arranged(_sizes(one, data.shape)) is not None]
        if not candidates:
            raise trajectory.mismatch(data.shape)
        candidates.sort(
            key=lambda names: data.shape[names.index("sample")] != trajectory.readings[0].shape[-2]
        )
    if not hints.skips("axis-check") and (len(candidates) > 1 or trajectory is None):
        candidates = _with_peak(acquisition, data, candidates)
    sizes = _sizes(candidates[0], data.shape)
    if not hints.axes:
        if not stated and sizes.get("shot", 0) in (sizes.get("coil"), sizes.get("time")):
            raise _ambiguous_axes(acquisition)
        listed = ", ".join(f"{name} {size}" for name, size in sizes.items())
        say = notes.warn if len(sizes) > 2 and not stated else notes.add
        say(f"The axes are taken as {listed} (--axes).")
    names = tuple("slice" if name == "partition" else name for name in sizes)
    if "shot" not in names:
        data, names = _with_last_axis(data), (*names, "shot")
    return Acquisition(acquisition.path, data, names, "kspace", encoded_slices="partition" in sizes)


def _sizes(names: Names, shape: tuple[int, ...]) -> dict[str, int]:
    return dict(zip(names, shape, strict=True))


def _named_by_user(acquisition: Acquisition, hints: Hints) -> list[Names]:
    """Return the user's names, in each order that they may mean."""
    names, shape = hints.axis_names, acquisition.data.shape
    is_known = {"sample"} <= set(names) <= set(SHOT_AXIS_NAMES) and not {"slice", "partition"} <= set(names)
    if not (is_known and len(set(names)) == len(names) == len(shape)):
        raise InputError(
            f"--axes {hints.axes} does not fit non-Cartesian samples of shape {shape}; name each axis once, from "
            "time, slice or partition, coil, shot and sample"
        )
    if extension(acquisition.path) != MATLAB:
        return [names]
    backwards = [first_two_last(names[::-1])] if h5py.is_hdf5(acquisition.path) else []
    return list(dict.fromkeys([first_two_last(names), names, *backwards]))


def _of_bart_file(acquisition: Acquisition) -> list[Names]:
    """Return the possible names of a 2-D BART file's axes, and none for any other file."""
    if acquisition.bart_dimensions is None or acquisition.axes is None or acquisition.encoded_slices:
        return []
    return [(*acquisition.axes[:-2], *last) for last in permutations(("sample", "shot"))]


def _guesses(
    acquisition: Acquisition, shape: tuple[int, ...], trajectory: StoredTrajectory | None
) -> list[Names]:
    """Return the plausible names: first those with the most samples, and then the most shots."""

    def is_plausible(sizes: dict[str, int]) -> bool:
        if sizes.get("coil", 1) > MOST_COILS:
            return False
        if trajectory is None:
            return "shot" in sizes and "time" not in sizes
        # Only a trajectory that has the axis itself tells frames from coils.
        return "time" not in sizes or getattr(trajectory.arranged(sizes), "shape", (1,))[0] > 1

    every = (
        _sizes(order, shape)
        for names in _GUESSES
        if len(names) == len(shape)
        for order in permutations(names)
    )
    plausible = sorted(
        filter(is_plausible, every), key=lambda sizes: (-sizes["sample"], -sizes.get("shot", 0))
    )
    if not plausible:
        raise _ambiguous_axes(acquisition)
    return [tuple(sizes) for sizes in plausible]


def _ambiguous_axes(acquisition: Acquisition) -> InputError:
    return InputError(
        f"the axes of {acquisition.path}, of shape {acquisition.data.shape}, are ambiguous; name them, such as "
        "--axes slice,coil,shot,sample"
    )


def _with_peak(acquisition: Acquisition, data: LazyArray, candidates: list[Names]) -> list[Names]:
    """Return the names whose readouts peak, or refuse them if only the shots do."""
    contrasts = [one.contrast for one in profiles(data)]
    if peaked := [names for names in candidates if contrasts[names.index("sample")] >= _PEAK]:
        return peaked
    along = dict(zip(candidates[0], contrasts, strict=True))
    if along["sample"] < _FLAT and along.get("shot", 0) >= _PEAK:
        raise InputError(
            f"{acquisition.path} has the peak of k-space along its shots, and none along its samples; swap them in "
            "--axes, or insist with --skip axis-check"
        )
    return candidates


def _squeezed(data: LazyArray) -> LazyArray:
    def read(index: Index) -> np.ndarray:
        entries = iter(index)
        return data[tuple(next(entries) if side > 1 else 0 for side in data.shape)]

    return replace(data, shape=tuple(side for side in data.shape if side > 1), read=read)


def _with_last_axis(data: LazyArray) -> LazyArray:
    return LazyArray((*data.shape, 1), lambda index: data[index[:-1]][..., None][..., index[-1]])
