"""HDF5 datasets, as lazy arrays and as stacks of images."""

import math
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from lightning_recon.errors import InputError, reading
from lightning_recon.io.complex_pairs import joined_fields
from lightning_recon.io.containers.hdf5_checks import find_dataset, require_decodable
from lightning_recon.io.lazy import LazyArray
from lightning_recon.io.limits import MOST_ANGLES, stored_shape
from lightning_recon.io.stack import Access, Stack
from lightning_recon.io.unpacking import Index, UnpackingReader

_LARGEST_SLAB = 2**27
"""The most values that are held at once to unpack a dataset: 512 MB of float32."""


def has_entry(path: Path, name: str) -> bool:
    """Return whether the file has a dataset or group of this name."""
    with reading(path, "HDF5"), h5py.File(path) as file:
        return name in file


def lazy_dataset(path: Path, file: h5py.File, name: str) -> LazyArray:
    """Return a dataset as a lazy array, after checking its declared shape. The file need not stay open.

    A compound of real and imaginary parts is read as complex numbers.
    """
    dataset = find_dataset(path, file, name)
    shape, chunks = stored_shape(path, dataset), require_decodable(path, dataset)

    def read(index: Index) -> np.ndarray:
        # With a cache, HDF5 reads each uncompressed chunk whole, even for one row of it.
        with reading(path, "HDF5"), h5py.File(path, rdcc_nbytes=None if chunks else 0) as file:
            return joined_fields(file[name][index])

    if chunks is None or chunks[0] * math.prod(shape[1:]) > _LARGEST_SLAB:
        return LazyArray(shape, read)
    depth = chunks[0]

    def slabs() -> Iterator[np.ndarray]:
        with reading(path, "HDF5"), h5py.File(path) as file:
            stored = file[name]
            yield from (joined_fields(stored[first : first + depth]) for first in range(0, shape[0], depth))

    return LazyArray(shape, UnpackingReader(shape, chunks, read, slabs))


def read_vector(path: Path, dataset: h5py.Dataset) -> np.ndarray:
    """Return a dataset that has one number for each frame, such as the angles, as float64."""
    if (dataset.size or 0) > MOST_ANGLES:
        raise InputError(
            f"{path}: {dataset.name} declares {dataset.size} values, above the limit of {MOST_ANGLES}; split it"
        )
    require_decodable(path, dataset)
    return np.ravel(dataset[()]).astype(float)


def text_attribute(item: h5py.HLObject, name: str) -> str:
    """Return an attribute as lower-case text, or "" if it is missing. It may be bytes, or a list of one."""
    value = next(iter(np.ravel(item.attrs.get(name, ""))), "")
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()


def write_slice(
    group: h5py.Group, name: str, leading_shape: tuple[int, ...], index: int, values: np.ndarray
) -> None:
    """Write one slice of a dataset, which the first call creates. `index` counts through `leading_shape`."""
    dataset = group.require_dataset(name, (*leading_shape, *values.shape), values.dtype)
    dataset[np.unravel_index(index, leading_shape)] = values


class Hdf5Array(Stack):
    """Any dataset of an HDF5 file, which may hold images or measurements."""

    kind = "HDF5"
    access: Access = "any part"

    def __init__(self, path: Path, dataset: str, modality: str | None = None) -> None:
        self.dataset = dataset
        with reading(path, self.kind), h5py.File(path) as file:
            self._values = lazy_dataset(path, file, dataset)
        super().__init__(path, self._values.shape, modality=modality)

    def __reduce__(self) -> tuple[type, tuple[Path, str, str | None], dict[str, object]]:
        """Open the file anew when unpickled, as in a spawned worker, because the lazy array cannot be pickled."""
        state = {name: value for name, value in vars(self).items() if name != "_values"}
        return type(self), (self.path, self.dataset, self.modality), state

    def stored_plane(self, index: int) -> np.ndarray:
        return self._values.plane(index)

    def part(self, index: Index) -> np.ndarray:
        return self._values[index]


class Hdf5Stack(Hdf5Array):
    """The images of a result or of a fastMRI file, with the placement and unit that the file gives them."""

    declares_images = True

    def __init__(self, path: Path, dataset: str, modality: str | None = None) -> None:
        super().__init__(path, dataset, modality)
        with reading(path, self.kind), h5py.File(path) as file:
            self.affine = file.attrs.get("affine")
            if "units" in file.attrs:
                self.hounsfield = file.attrs["units"] == "HU"
