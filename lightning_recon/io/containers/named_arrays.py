"""Listing the arrays of a .npz, .mat or HDF5 file, and reading a small one whole."""

import math
import zipfile
from importlib import import_module
from pathlib import Path

import h5py
import numpy as np

from lightning_recon.errors import InputError, reading
from lightning_recon.io.complex_pairs import joined_fields
from lightning_recon.io.containers.hdf5_checks import require_decodable
from lightning_recon.io.containers.hdf5_search import walk
from lightning_recon.io.containers.npy import array_header
from lightning_recon.io.extensions import ANY_HDF5, MATLAB, NUMPY, extension

_KIND = "a file of arrays"
_MOST_VALUES = 2**28


def array_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """Return each array's shape as stored, by name. A file of any other kind has none."""
    kind = "" if path.is_dir() else extension(path)
    with reading(path, _KIND):
        if kind in (*ANY_HDF5, MATLAB) and h5py.is_hdf5(path):
            with h5py.File(path) as file:
                return {name: item.shape or () for name, item in walk(file) if item is not None}
        if kind == MATLAB:
            return {name: shape for name, shape, _ in import_module("scipy.io").whosmat(path)}
        if kind in NUMPY and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                return {name.removesuffix(".npy"): _shape(archive, name) for name in archive.namelist()}
    return {}


def _shape(archive: zipfile.ZipFile, name: str) -> tuple[int, ...]:
    with archive.open(name) as member:
        return array_header(member)[0]


def read_array(path: Path, name: str) -> np.ndarray:
    """Return one of the arrays that `array_shapes` lists."""
    if (count := math.prod(array_shapes(path)[name])) > _MOST_VALUES:
        raise InputError(
            f"{path}: {name} declares {count} values, above the limit of {_MOST_VALUES}; split it"
        )
    with reading(path, _KIND):
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                require_decodable(path, file[name])
                return joined_fields(np.asarray(file[name][()]))
        if extension(path) == MATLAB:
            return np.asarray(import_module("scipy.io").loadmat(path, variable_names=[name])[name])
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]
