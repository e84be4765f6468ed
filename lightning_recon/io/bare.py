"""Reading measurements from a bare array, in any container, or from a folder of pictures."""

from importlib import import_module
from pathlib import Path

import numpy as np

from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.containers.cfl import BartFile
from lightning_recon.io.containers.hdf5 import Hdf5Array
from lightning_recon.io.ct.field_names import is_after_the_scan, sort_by_role
from lightning_recon.io.ct.numbering import first_missing
from lightning_recon.io.ct.stored_angles import with_stored_angles
from lightning_recon.io.extensions import MRC, extension
from lightning_recon.io.images.opening import FileSeries, open_images, picture_files
from lightning_recon.io.lazy import LazyArray


def read_bare(path: Path, key: str | None = None) -> Acquisition:
    """Describe an array that comes without a geometry. `key` picks one in a file that holds several."""
    if extension(path) in MRC and path.is_file():
        return import_module("lightning_recon.io.ct.tilt_series").read(path)
    files = sort_by_role(path, picture_files(path) if path.is_dir() else [])
    flat_files, dark_files = (
        FileSeries(path, one) if one else None for one in (files["flat"], files["dark"])
    )
    flats, darks = (None if one is None else LazyArray.of(one) for one in (flat_files, dark_files))
    stack = FileSeries(path, files["projection"]) if files["projection"] else open_images(path, key)
    data = LazyArray.of(stack)
    if isinstance(stack, BartFile):
        return Acquisition(
            path, data, stack.axes, encoded_slices=stack.is_3d, bart_dimensions=stack.bart_dimensions
        )
    if stack.declares_images:
        return Acquisition(path, data, holds="images", flats=flats, darks=darks)
    positions = None
    if flat_files is not None:
        positions = np.array(
            [len(stack) * is_after_the_scan(path, file) for file in flat_files.plane_files()]
        )
    dataset = stack.dataset if isinstance(stack, Hdf5Array) else None
    missing = first_missing(files["projection"])
    return with_stored_angles(
        Acquisition(path, data, flats=flats, darks=darks, flat_positions=positions, missing_file=missing),
        dataset,
    )


def read_frames(path: Path) -> LazyArray:
    """Return the pictures in a file or folder as `(frames, rows, bins)`."""
    return LazyArray.of(open_images(path)).as_frames()
