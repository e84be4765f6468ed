"""Angles that are stored beside a bare array: in the same file, or in a file of tilts with the same name."""

import re
import zipfile
from dataclasses import replace
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import Literal

import h5py
import numpy as np

from lightning_recon.errors import reading
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.containers.hdf5 import read_vector
from lightning_recon.io.containers.hdf5_search import is_vector, walk
from lightning_recon.io.containers.npy import read_vectors
from lightning_recon.io.ct.angles import read_angles
from lightning_recon.io.ct.units import angle_unit
from lightning_recon.io.extensions import ANY_HDF5, MATLAB, NUMPY, TILTS, extension
from lightning_recon.io.limits import MOST_ANGLES

_ANGLE_NAME = re.compile(
    r"((proj(ection)?|rot(ation)?|tilt|view)_?)?(angles?|thetas?|tilts?|angs?)"
    r"(_?(in_)?(?P<unit>deg(rees?)?|rad(ians?)?))?",
    re.IGNORECASE,
)
AngleLists = dict[str, tuple[np.ndarray, Literal["degrees", "radians"] | None]]
"""Lists of angles with their stated unit, by name."""


def tilt_file(path: Path) -> Path | None:
    """Return the `.tlt` or else the `.rawtlt` file that has the name of `path`."""
    names = [stem + ending for ending in TILTS for stem in (path.stem, path.name)]
    return next(filter(Path.is_file, (path.parent / name for name in names)), None)


def with_tilt_file(acquisition: Acquisition) -> Acquisition:
    """Return the acquisition with the angles of its file of tilts, if it has one."""
    if (file := tilt_file(acquisition.path)) is None:
        return acquisition
    return replace(acquisition, angles=read_angles(file), angle_unit="degrees", angle_source=file.name)


def with_stored_angles(acquisition: Acquisition, dataset: str | None = None) -> Acquisition:
    """Return the acquisition with the angles that lie beside its array. `dataset` is the array's path in HDF5.

    Of several lists, the one that is as long as an axis is taken. Without exactly one, a file of tilts is tried.
    """
    found = _named_like_angles(acquisition.path, dataset)
    fitting = [name for name, (angles, _) in found.items() if len(angles) in acquisition.data.shape]
    names = fitting or list(found)
    if len(names) != 1:
        return with_tilt_file(acquisition)
    angles, unit = found[names[0]]
    if unit is None and (match := _ANGLE_NAME.fullmatch(PurePosixPath(names[0]).name)) and match["unit"]:
        unit = "radians" if match["unit"].lower().startswith("rad") else "degrees"
    return replace(acquisition, angles=angles, angle_unit=unit, angle_source=names[0])


def _named_like_angles(path: Path, dataset: str | None) -> AngleLists:
    kind = "" if path.is_dir() else extension(path)
    with reading(path, "an array with angles"):
        if kind in (*ANY_HDF5, MATLAB) and h5py.is_hdf5(path):
            return _in_hdf5(path, dataset or "")
        if kind == MATLAB:
            vectors = import_module("lightning_recon.io.containers.matlab").read_vectors(path, _ANGLE_NAME)
        elif kind in NUMPY and zipfile.is_zipfile(path):
            vectors = read_vectors(path, _ANGLE_NAME)
        else:
            return {}
    return {name: (values, None) for name, values in vectors.items()}


def _in_hdf5(path: Path, dataset: str) -> AngleLists:
    """Return the lists of angles in the smallest group around `dataset` that has any."""
    with h5py.File(path) as file:
        lists = {
            name: item
            for name, item in walk(file)
            if _ANGLE_NAME.fullmatch(PurePosixPath(name).name)
            and item
            and is_vector(item)
            and item.size <= MOST_ANGLES
        }
        for group in PurePosixPath(dataset or "data").parents:
            within = [name for name in lists if PurePosixPath(name).is_relative_to(group)]
            if near := [name for name in within if PurePosixPath(name).parent == group] or within:
                return {name: (read_vector(path, lists[name]), angle_unit(lists[name])) for name in near}
    return {}
