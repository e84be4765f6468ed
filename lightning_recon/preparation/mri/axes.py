"""Step: name the axes of k-space, as the user says or else as the file does."""

from dataclasses import replace

import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.extensions import MATLAB, extension
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes

AXIS_NAMES = ("time", "slice", "coil", "y", "x")
_CLEARLY = 1.5
"""How many times more centred k-space must be in MATLAB's order. Along other axes it is spread about evenly."""


def name_axes(acquisition: Acquisition, hints: Hints, notes: Notes) -> Acquisition:
    """Return the acquisition with a name for every axis."""
    shape = acquisition.data.shape
    if not hints.axes:
        if acquisition.axes is None and len(shape) > 2:
            raise InputError(
                f"{acquisition.path} has {len(shape)} axes; name them, such as --axes coil,y,x or slice,y,x"
            )
        return replace(acquisition, axes=acquisition.axes or ("y", "x"))
    names = tuple(name.strip() for name in hints.axes.split(","))
    if not (len(set(names)) == len(names) == len(shape) and {"y", "x"} <= set(names) <= set(AXIS_NAMES)):
        raise InputError(
            f"--axes {hints.axes} does not fit shape {shape}; name each axis once, from "
            + ", ".join(AXIS_NAMES)
        )
    if acquisition.axes is None and extension(acquisition.path) == MATLAB and len(names) > 2:
        names = _in_matlab_file(acquisition, names, notes)
    header = (acquisition.acquired_columns, acquisition.crop, acquisition.affine)
    if names[-2:] != ("y", "x") and any(fact is not None for fact in header):
        notes.warn("The file's padding, crop and voxel size are not used, as --axes does not end in y,x.")
        acquisition = replace(acquisition, acquired_columns=None, crop=None, affine=None)
    return replace(acquisition, axes=names)


def _in_matlab_file(acquisition: Acquisition, names: tuple[str, ...], notes: Notes) -> tuple[str, ...]:
    """Return the names of a MATLAB array's axes as it is read, which is with its first two moved last.

    Users give either order. The right one puts y and x on axes along which the energy lies in the middle.
    """
    energy = np.abs(acquisition.data[:]) ** 2

    def central_share(order: tuple[str, ...]) -> float:
        shares = []
        for axis in map(order.index, ("y", "x")):
            profile = energy.sum(axis=tuple(other for other in range(energy.ndim) if other != axis))
            middle, reach = len(profile) // 2, len(profile) // 8
            shares.append(profile[middle - reach : middle + reach + 1].mean() / (profile.mean() or 1))
        return min(shares)

    moved = (*names[2:], *names[:2])
    if central_share(moved) <= _CLEARLY * central_share(names):
        return names
    notes.add("--axes is taken in the order that MATLAB's size() shows.")
    return moved
