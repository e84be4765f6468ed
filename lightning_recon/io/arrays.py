"""NumPy's .npy and .npz. Pickled objects are never loaded."""

import zipfile
from collections.abc import Collection
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from lightning_recon.errors import InputError, reading
from lightning_recon.io.stack import Stack

_USUAL_NAMES = ("image", "images", "sinogram", "kspace", "data")


def pick_array(path: Path, names: Collection[str], key: str | None) -> str:
    """Which of a file's arrays of two or more axes is meant."""
    if key is None:
        usual = [name for name in _USUAL_NAMES if name in names]
        candidates = usual or list(names)
        if len(candidates) == 1:
            return candidates[0]
    elif key in names:
        return key
    if not names:
        raise InputError(f"{path} holds no array with two or more axes; give images or measurements")
    raise InputError(f"{path} holds the arrays {', '.join(names)}; name one of them with --key")


class NumpyStack(Stack):
    kind = "a NumPy array"

    def __init__(self, path: Path, key: str | None = None) -> None:
        with reading(path, self.kind):
            if zipfile.is_zipfile(path):
                shapes = {name: shape for name, shape in _shapes(path).items() if len(shape) >= 2}
                self.key: str | None = pick_array(path, shapes, key)
                shape = shapes[self.key]
            else:
                self.key, shape = None, npy.open_memmap(path, "r").shape
        super().__init__(path, shape)

    def _all(self) -> np.ndarray:
        if self.key is None:
            return npy.open_memmap(self.path, "r")
        return _member(self.path, self.key, self.path.stat().st_mtime_ns)

    def _slice(self, index: int) -> np.ndarray:
        return self._all()[np.unravel_index(index, self.shape[:-2])]


def _shapes(path: Path) -> dict[str, tuple[int, ...]]:
    shapes = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                first = npy.read_magic(member) == (1, 0)
                header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
                shapes[name.removesuffix(".npy")] = header(member)[0]
    return shapes


@lru_cache(maxsize=1)
def _member(path: Path, key: str, _modified: int) -> np.ndarray:
    """An archive cannot be read by slices, so the last one is kept."""
    with np.load(path, allow_pickle=False) as archive:
        return archive[key]
