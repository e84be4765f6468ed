"""Data Exchange HDF5, as synchrotrons and TomoPy write it."""

from pathlib import Path
from typing import Literal

import h5py
import numpy as np

from lightning_recon.errors import InputError, reading
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.containers.hdf5 import has_entry, lazy_dataset, text_attribute
from lightning_recon.io.lazy import LazyArray
from lightning_recon.io.limits import MOST_ANGLES

_PIXEL_SIZE_NAMES = ("detection_system/objective/resolution", "detector/actual_pixel_size_x")
_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "nm": 1e-6} | dict.fromkeys(
    ("um", "µm", "micron", "microns"), 1e-3
)
_LARGEST_PIXEL_IN_METRES = 1e-3
"""Without a unit, the standard says metres but most beamlines write micrometres. No pixel is 1 mm wide."""


def recognises(path: Path) -> bool:
    return has_entry(path, "exchange/data")


def read(path: Path) -> Acquisition:
    """Describe the counts, with the flat and dark fields, angles and pixel size that the file has."""
    with reading(path, "Data Exchange"), h5py.File(path) as file:
        counts, flats, darks = (_frames(path, file, f"exchange/data{end}") for end in ("", "_white", "_dark"))
        if counts is None:
            raise InputError(f"{path} has an empty exchange/data; check that it is complete")
        angles, angle_unit = _angles(file)
        return Acquisition(
            path,
            counts,
            axes=("view", "row", "bin"),
            holds="counts",
            angles=angles,
            angle_unit=angle_unit,
            default_angles="0:180",
            flats=flats,
            darks=darks,
            bin_width=_pixel_size(file),
        )


def _frames(path: Path, file: h5py.File, name: str) -> LazyArray | None:
    """Return a dataset as `(frames, rows, bins)`, or `None` if it is missing or empty."""
    if name not in file or not file[name].size:
        return None
    frames = lazy_dataset(path, file, name)
    if frames.ndim > 3:
        raise InputError(f"{path}: {name} has shape {frames.shape}; give (views, rows, bins)")
    rows_come_first = frames.ndim == 3 and text_attribute(file[name], "axes").startswith("y:")
    return frames.transposed((1, 0, 2)) if rows_come_first else frames.as_frames()


def _angles(file: h5py.File) -> tuple[np.ndarray | None, Literal["degrees", "radians"] | None]:
    """Return `theta` and its stated unit."""
    theta = file.get("exchange/theta")
    if theta is None or theta.size > MOST_ANGLES:
        return None, None
    values, unit = np.ravel(theta[()]).astype(float), text_attribute(theta, "units")
    return values, "radians" if unit.startswith("rad") else "degrees" if unit.startswith("deg") else None


def _pixel_size(file: h5py.File) -> float | None:
    """Return the pixel size at the sample in millimetres."""
    for name in _PIXEL_SIZE_NAMES:
        dataset = file.get(f"measurement/instrument/{name}")
        if isinstance(dataset, h5py.Dataset) and dataset.size == 1 and dataset.dtype.kind in "fiu":
            value = float(np.ravel(dataset[()])[0])
            usual_unit = "m" if value < _LARGEST_PIXEL_IN_METRES else "um"
            size = value * _MILLIMETRES.get(text_attribute(dataset, "units"), _MILLIMETRES[usual_unit])
            if 0 < size < np.inf:
                return size
    return None
