"""Data Exchange HDF5, as synchrotrons and TomoPy write it."""

from pathlib import Path

import h5py

from lightning_recon.errors import InputError, reading
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.containers.hdf5 import has_entry, lazy_dataset, read_vector, text_attribute
from lightning_recon.io.containers.hdf5_checks import find_dataset, require_frame_written
from lightning_recon.io.containers.hdf5_search import is_vector
from lightning_recon.io.ct.units import angle_unit, pixel_millimetres
from lightning_recon.io.lazy import LazyArray

_DATA, _FLATS, _DARKS, _THETA = (f"exchange/{name}" for name in ("data", "data_white", "data_dark", "theta"))
_PIXEL_SIZE_NAMES = ("detection_system/objective/resolution", "detector/actual_pixel_size_x")


def recognises(path: Path) -> bool:
    return has_entry(path, _DATA)


def read(path: Path) -> Acquisition:
    """Describe the projections, with the flat and dark fields, angles and pixel size that the file has.

    Without flat fields the values may be normalised already, so it is left open what they are.
    """
    with reading(path, "Data Exchange"), h5py.File(path) as file:
        stored = find_dataset(path, file, _DATA)
        projections, flats, darks = (_frames(path, file, name) for name in (_DATA, _FLATS, _DARKS))
        if projections is None:
            raise InputError(f"{path} has an empty {_DATA}; check that it is complete")
        require_frame_written(path, stored, len(stored) - 1)
        theta = file.get(_THETA)
        has_angles = is_vector(theta)
        broken = [name for name in (_FLATS, _DARKS, _THETA) if name in file and file.get(name) is None]
        pixels = (pixel_millimetres(file.get(f"measurement/instrument/{name}")) for name in _PIXEL_SIZE_NAMES)
        return Acquisition(
            path,
            projections,
            axes=("view", "row", "bin"),
            holds=None if flats is None else "counts",
            angles=read_vector(path, theta) if has_angles else None,
            angle_unit=angle_unit(theta) if has_angles else None,
            default_angles="0:180",
            flats=flats,
            darks=darks,
            bin_width=next(filter(None, pixels), None),
            warnings=tuple(
                f"{name} is a link to something that is missing, so it is not used." for name in broken
            ),
        )


def _frames(path: Path, file: h5py.File, name: str) -> LazyArray | None:
    """Return a dataset as `(frames, rows, bins)`, or `None` if it is missing or empty."""
    if (dataset := file.get(name)) is None or not dataset.size:
        return None
    frames = lazy_dataset(path, file, name)
    if frames.ndim > 3:
        raise InputError(f"{path}: {name} has shape {frames.shape}; give (views, rows, bins)")
    if file[_DATA].ndim == frames.ndim == 2:  # One sinogram, whose frames have a single row.
        return frames.as_frames().transposed((1, 0, 2))
    rows_come_first = frames.ndim == 3 and text_attribute(dataset, "axes").startswith("y:")
    return frames.transposed((1, 0, 2)) if rows_come_first else frames.as_frames()
