"""Data Exchange HDF5, as synchrotrons and TomoPy write it."""

import logging
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from lightning_recon.errors import InputError, reading
from lightning_recon.io.limits import stored_shape
from lightning_recon.preparation.ct.pipeline import Sinograms
from lightning_recon.preparation.ct.projections import Frames, corrected

log = logging.getLogger(__name__)
_KIND = "Data Exchange"
_PIXEL_SIZES = ("detection_system/objective/resolution", "detector/actual_pixel_size_x")
_MILLIMETRES = {
    "m": 1e3,
    "cm": 10.0,
    "mm": 1.0,
    "um": 1e-3,
    "µm": 1e-3,
    "micron": 1e-3,
    "microns": 1e-3,
    "nm": 1e-6,
}


def open_exchange(path: Path, flats: Frames | None, darks: Frames | None) -> Sinograms:
    """`flats` and `darks` replace the file's own."""
    with reading(path, _KIND), h5py.File(path) as file:
        counts, own_flats, own_darks = (
            _frames(path, file, f"exchange/data{end}") for end in ("", "_white", "_dark")
        )
        angles, pixel_size = _angles(path, file), _pixel_size(file)
    if counts is None or (flats := flats or own_flats) is None:
        raise InputError(f"{path} has no exchange/data_white; give flat fields with --flat")
    return replace(corrected(path, counts, flats, darks or own_darks), angles=angles, pixel_size=pixel_size)


def _text(dataset: h5py.Dataset, name: str) -> str:
    value = np.ravel(dataset.attrs.get(name, ""))[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()


def _frames(path: Path, file: h5py.File, name: str) -> Frames | None:
    if name not in file or not file[name].size:
        return None
    shape = stored_shape(path, file[name])
    if len(shape) > 3:
        raise InputError(f"{path}: {name} has shape {shape}; give (views, rows, bins)")
    by_rows = _text(file[name], "axes").startswith("y:")

    def rows(span: slice) -> np.ndarray:
        with reading(path, _KIND), h5py.File(path) as reopened:
            if len(shape) == 2:
                return reopened[name][span][None]
            return reopened[name][span].swapaxes(0, 1) if by_rows else reopened[name][:, span]

    return Frames(
        (1, *shape) if len(shape) == 2 else (shape[1], shape[0], shape[2]) if by_rows else shape, rows
    )


def _angles(path: Path, file: h5py.File) -> np.ndarray | str:
    if "exchange/theta" not in file or file["exchange/theta"].size > 2**20:
        log.warning("%s has no theta; the default is 0:180, and --angles changes it", path)
        return "0:180"
    theta, units = np.ravel(file["exchange/theta"][()]).astype(float), _text(file["exchange/theta"], "units")
    # No scan spans only a few degrees, so such a span is radians whatever the file says.
    radians = units.startswith("rad") or np.ptp(theta) <= 2 * np.pi + 0.01
    return np.fmod(theta if radians else np.deg2rad(theta), 4 * np.pi)


def _pixel_size(file: h5py.File) -> float | None:
    for name in _PIXEL_SIZES:
        dataset = file.get(f"measurement/instrument/{name}")
        if isinstance(dataset, h5py.Dataset) and dataset.size == 1 and dataset.dtype.kind in "fiu":
            value = float(np.ravel(dataset[()])[0])
            # Without a unit, the standard says metres and most beamlines write micrometres.
            size = value * _MILLIMETRES.get(_text(dataset, "units"), 1e3 if value < 1e-3 else 1e-3)
            if 0 < size < np.inf:
                return size
    return None
