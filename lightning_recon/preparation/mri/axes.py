"""Steps: name the axes of k-space, as the user says or else as the file does, and check the names."""

from dataclasses import replace

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.matlab_axes import (
    is_bare_matlab_array,
)
from lightning_recon.preparation.mri.kspace import typical_slice
from lightning_recon.preparation.mri.matlab_order import in_matlab_file
from lightning_recon.preparation.mri.peaks import plane_profiles, profiles
from lightning_recon.preparation.notes import Notes

AXIS_NAMES = ("time", "slice", "coil", "y", "x")
SHOT_AXIS_NAMES = ("time", "slice", "partition", "coil", "shot", "sample")
"""The names that the axes of non-Cartesian k-space may have."""


def name_axes(acquisition: Acquisition, hints: Hints, notes: Notes) -> Acquisition:
    """Return the acquisition with a name for every axis."""
    shape = acquisition.data.shape
    if not hints.axes:
        if acquisition.axes is None and len(shape) > 2:
            raise InputError(
                f"{acquisition.path} has {len(shape)} axes; name them, such as --axes coil,y,x or slice,y,x"
            )
        return replace(acquisition, axes=acquisition.axes or ("y", "x"))
    names = hints.axis_names
    if not (len(set(names)) == len(names) == len(shape) and {"y", "x"} <= set(names) <= set(AXIS_NAMES)):
        raise InputError(
            f"--axes {hints.axes} does not fit shape {shape}; name each axis once, from "
            + ", ".join(AXIS_NAMES)
        )
    if is_bare_matlab_array(acquisition) and len(names) > 2 and not hints.skips("axis-check"):
        names = in_matlab_file(acquisition, names, notes)
    header = (acquisition.acquired_columns, acquisition.crop, acquisition.affine)
    own = (acquisition.axes or ("y", "x"))[-2:]
    if names[-2:] != own and any(fact is not None for fact in header):
        notes.warn(
            f"The file's padding, crop and voxel size are not used, as --axes does not end in {','.join(own)}."
        )
        acquisition = replace(acquisition, acquired_columns=None, crop=None, affine=None)
    return replace(acquisition, axes=names)


def check_axes(acquisition: Acquisition, hints: Hints, notes: Notes) -> Acquisition:
    """Refuse names that put y or x on an axis without a peak, while two axes clearly are those of k-space."""
    names = acquisition.axes or ()
    if len(names) < 3 or hints.skips("axis-check") or (acquisition.sampling_is_known and not hints.axes):
        return acquisition
    if all(one.may_be_kspace for one in plane_profiles(typical_slice(acquisition)[1].numpy())):
        return acquisition
    along = dict(zip(names, profiles(acquisition.data), strict=True))
    peaked = [name for name in names if along[name].is_kspace]
    flat = [name for name in ("y", "x") if not along[name].may_be_kspace]
    if len(peaked) != 2 or not flat:
        return acquisition
    others = iter(name for name in names if name not in ("y", "x"))
    better = [("y", "x")[peaked.index(name)] if name in peaked else next(others) for name in names]
    raise InputError(
        f"{acquisition.path} has shape {acquisition.data.shape}, and read as {','.join(names)} it has no peak of "
        f"k-space along {' or '.join(flat)}; try --axes {','.join(better)}, or insist with --skip axis-check"
    )
