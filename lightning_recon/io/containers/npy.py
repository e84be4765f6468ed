"""NumPy's .npy and .npz. Pickled objects are never loaded."""

import math
import re
import zipfile
from collections.abc import Collection, Iterator
from functools import lru_cache
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from lightning_recon.errors import InputError, SeveralArrays, reading
from lightning_recon.io.limits import MOST_ANGLES, require_holdable, require_stored
from lightning_recon.io.output import Output
from lightning_recon.io.stack import Access, Stack

_USUAL_NAMES = ("image", "images", "sinogram", "kspace", "data")
_MOST_NAMES_SHOWN = 12


def pick_array(path: Path, names: Collection[str], key: str | None) -> str:
    """Return the name of the array to read: `key`, or the only one, or the only one with a usual name."""
    if key is None:
        usual = [name for name in _USUAL_NAMES if name in names]
        candidates = usual or list(names)
        if len(candidates) == 1:
            return candidates[0]
    elif key in names:
        return key
    if not names:
        raise InputError(f"{path} holds no array with two or more axes; give images or measurements")
    shown = ", ".join(list(names)[:_MOST_NAMES_SHOWN]) + " and more" * (len(names) > _MOST_NAMES_SHOWN)
    raise SeveralArrays(f"{path} holds the arrays {shown}; name one of them with --key")


def long_axis_count(shape: tuple[int, ...] | None) -> int:
    """Return how many axes are longer than 1: one for a vector, and two or more for pictures."""
    return sum(side > 1 for side in shape or ())


def is_list_of_angles(shape: tuple[int, ...]) -> bool:
    """Return whether a shape has several values along one axis only, and no more than a scan has views."""
    return long_axis_count(shape) == 1 and math.prod(shape) <= MOST_ANGLES


def read_vectors(path: Path, names: re.Pattern[str]) -> dict[str, np.ndarray]:
    """Return an archive's lists of real numbers whose names match."""
    vectors = {}
    with np.load(path, allow_pickle=False) as archive:
        for name in filter(names.fullmatch, archive.files):
            with archive.zip.open(f"{name}.npy") as member:
                shape, _, dtype = array_header(member)
            if dtype.kind in "fiu" and is_list_of_angles(shape):
                vectors[name] = archive[name].ravel().astype(float)
    return vectors


class NumpyStack(Stack):
    """A .npy file, which is mapped, or one array of a .npz archive."""

    kind = "a NumPy array"
    access: Access = "any part"

    def __init__(self, path: Path, key: str | None = None) -> None:
        self.key: str | None = None
        with reading(path, self.kind):
            if not zipfile.is_zipfile(path):
                super().__init__(path, npy.open_memmap(path, "r").shape)
                return
            with zipfile.ZipFile(path) as archive:
                headers = {}
                for name in archive.namelist():
                    with archive.open(name) as member:
                        headers[name.removesuffix(".npy")] = array_header(member)
                shapes = {name: header[0] for name, header in headers.items() if len(header[0]) >= 2}
                # A row or column of angles has two axes too, but is picked only if there is no picture.
                pictures = [name for name, shape in shapes.items() if not is_list_of_angles(shape)]
                self.key = pick_array(path, pictures if pictures and key is None else shapes, key)
                shape, by_columns, dtype = headers[self.key]
                # K-space is read in any order of axes, so it is held whole rather than unpacked many times.
                if not by_columns and dtype.kind != "c":
                    self.access = "planes in order"
                super().__init__(path, shape)
                require_stored(
                    path, math.prod(shape) * dtype.itemsize, archive.getinfo(f"{self.key}.npy").file_size
                )

    def _array(self) -> np.ndarray:
        if self.key is None:
            return npy.open_memmap(self.path, "r")  # Mapped anew each time, so read pages do not pile up.
        require_holdable(self.path, self.shape)
        return _member(self.path, self.key, self.path.stat().st_mtime_ns)

    def stored_planes(self) -> Iterator[np.ndarray]:
        if self.key is not None:
            with zipfile.ZipFile(self.path) as archive, archive.open(f"{self.key}.npy") as member:
                shape, by_columns, dtype = array_header(member)
                if not by_columns:
                    for _ in range(len(self)):
                        yield np.frombuffer(
                            member.read(shape[-2] * shape[-1] * dtype.itemsize), dtype
                        ).reshape(shape[-2:])
                    return
        yield from super().stored_planes()


def array_header(member: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return a .npy stream's shape, whether it is stored by columns, and its type."""
    read = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
    return read(member)


@lru_cache(maxsize=1)
def _member(path: Path, key: str, _modified: int) -> np.ndarray:
    """Return an archive's array whole. It can be unpacked only in order, so the last one is kept."""
    with np.load(path, allow_pickle=False) as archive:
        return archive[key]


def _write_array(file: IO[bytes], output: Output) -> None:
    npy.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": output.shape})
    for image in output.real_images():
        file.write(image.tobytes())


def write_npy(path: Path, output: Output) -> None:
    with path.open("wb") as file:
        _write_array(file, output)


def write_npz(path: Path, output: Output) -> None:
    with zipfile.ZipFile(path, "w") as archive, archive.open("images.npy", "w", force_zip64=True) as member:
        _write_array(member, output)
