"""Step: name the axes of k-space, as the user says or else as the file does."""

from dataclasses import replace

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes

AXIS_NAMES = ("time", "slice", "coil", "y", "x")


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
    header = (acquisition.acquired_columns, acquisition.crop, acquisition.affine)
    if names[-2:] != ("y", "x") and any(fact is not None for fact in header):
        notes.warn("The file's padding, crop and voxel size are not used, as --axes does not end in y,x.")
        acquisition = replace(acquisition, acquired_columns=None, crop=None, affine=None)
    return replace(acquisition, axes=names)
