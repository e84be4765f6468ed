"""MATLAB files. A stack of images has the image index last."""

import re
from functools import reduce
from operator import getitem
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from lightning_recon.errors import reading
from lightning_recon.io.containers.hdf5 import Hdf5Array
from lightning_recon.io.containers.npy import is_list_of_angles, long_axis_count, pick_array
from lightning_recon.io.limits import require_holdable, require_plausible, stored_shape
from lightning_recon.io.stack import MemoryStack, Stack

_NOT_NUMBERS = ("char", "cell", "struct", "object", "sparse", "function")
_LONGEST_AXIS = 2**20
"""Any stored axis may turn out to count slices, so each gets their limit."""


def open_matlab(path: Path, key: str | None) -> Stack:
    """Return one variable, with MATLAB's first two axes moved last. Before version 7.3 it is read whole."""
    with reading(path, "a MATLAB file"):
        if h5py.is_hdf5(path):
            return _Hdf5Variable(path, key)
        array = _read_classic(path, key)
    return MemoryStack(path, np.moveaxis(array, (0, 1), (-2, -1)))


class _Hdf5Variable(Hdf5Array):
    """A variable of version 7.3, which is HDF5 with the axes reversed."""

    kind = "a MATLAB file"

    def __init__(self, path: Path, key: str | None) -> None:
        with h5py.File(path) as file:
            shapes = {name: item.shape[::-1] for name, item in file.items() if isinstance(item, h5py.Dataset)}
        super().__init__(path, _pick(path, shapes, key))
        backwards = range(len(self.shape))[::-1]
        self._values = self._values.transposed([*backwards[2:], *backwards[:2]])
        self.shape = self._values.shape


def _pick(path: Path, shapes: dict[str, tuple[int, ...]], key: str | None) -> str:
    """Return the name of the variable to read. Scalars and vectors, which have two axes too, are skipped."""
    name = pick_array(path, [name for name, shape in shapes.items() if long_axis_count(shape) >= 2], key)
    require_plausible(path, (*shapes[name][2:], *shapes[name][:2]))
    return name


def _read_classic(path: Path, key: str | None) -> np.ndarray:
    shapes = {name: shape for name, shape, kind in scipy.io.whosmat(path) if kind not in _NOT_NUMBERS}
    name = _pick(path, shapes, key)
    require_holdable(path, shapes[name])
    return scipy.io.loadmat(path, variable_names=[name])[name]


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
