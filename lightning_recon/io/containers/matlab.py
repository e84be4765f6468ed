"""MATLAB files. A stack of images has the image index last."""

import re
from functools import reduce
from operator import getitem
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from lightning_recon.errors import reading
from lightning_recon.io.containers.npy import is_list_of_angles, pick_array
from lightning_recon.io.limits import require_holdable, require_plausible, stored_shape
from lightning_recon.io.stack import MemoryStack

_NOT_NUMBERS = ("char", "cell", "struct", "object", "sparse", "function")
_LONGEST_AXIS = 2**20
"""Any stored axis may turn out to count slices, so each gets their limit."""


def open_matlab(path: Path, key: str | None) -> MemoryStack:
    """Read one variable whole, with MATLAB's first two axes moved last."""
    with reading(path, "a MATLAB file"):
        array = _read_hdf5(path, key) if h5py.is_hdf5(path) else _read_classic(path, key)
    return MemoryStack(path, np.moveaxis(array, (0, 1), (-2, -1)))


def _pick(path: Path, shapes: dict[str, tuple[int, ...]], key: str | None) -> str:
    """Return the name of the variable to read. Scalars and vectors, which have two axes too, are skipped."""
    name = pick_array(
        path, [name for name, shape in shapes.items() if sum(side > 1 for side in shape) >= 2], key
    )
    require_plausible(path, (*shapes[name][2:], *shapes[name][:2]))
    require_holdable(path, shapes[name])
    return name


def _read_classic(path: Path, key: str | None) -> np.ndarray:
    name = _pick(
        path, {name: shape for name, shape, kind in scipy.io.whosmat(path) if kind not in _NOT_NUMBERS}, key
    )
    return scipy.io.loadmat(path, variable_names=[name])[name]


def _read_hdf5(path: Path, key: str | None) -> np.ndarray:
    """Read a variable of version 7.3, which stores the axes reversed, and complex numbers as pairs."""
    with h5py.File(path) as file:
        shapes = {name: item.shape[::-1] for name, item in file.items() if isinstance(item, h5py.Dataset)}
        array = _whole(path, file[_pick(path, shapes, key)])
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def read_vectors(path: Path, names: re.Pattern[str]) -> dict[str, np.ndarray]:
    """Return the lists of real numbers whose names match, from a file older than version 7.3."""
    wanted = [
        name
        for name, shape, kind in scipy.io.whosmat(path)
        if names.fullmatch(name) and kind not in _NOT_NUMBERS and is_list_of_angles(shape)
    ]
    found = scipy.io.loadmat(path, variable_names=wanted) if wanted else {}
    return {name: found[name].ravel().astype(float) for name in wanted if np.isrealobj(found[name])}


def variable_names(path: Path) -> list[str]:
    with reading(path, "a MATLAB file"):
        if not h5py.is_hdf5(path):
            return [name for name, _, _ in scipy.io.whosmat(path)]
        with h5py.File(path) as file:
            return list(file)


def read_fields(path: Path, struct: str, names: list[str]) -> list[np.ndarray]:
    """Return numeric fields of a struct. A name such as `a/b` reaches into an inner one."""
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return [_whole(path, file[struct][name]) for name in names]
    whole = scipy.io.loadmat(path, variable_names=[struct], simplify_cells=True)[struct]
    return [np.asarray(reduce(getitem, name.split("/"), whole)) for name in names]


def _whole(path: Path, dataset: h5py.Dataset) -> np.ndarray:
    """Return a version 7.3 dataset in MATLAB's order of axes."""
    if dataset.ndim > 1:
        require_holdable(path, stored_shape(path, dataset, longest=_LONGEST_AXIS))
    return np.asarray(dataset[()]).T
