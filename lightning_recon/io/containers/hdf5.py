"""HDF5 datasets, as lazy arrays and as stacks of images."""

from pathlib import Path

import h5py
import numpy as np

from lightning_recon.errors import reading
from lightning_recon.io.lazy import Index, LazyArray
from lightning_recon.io.limits import stored_shape
from lightning_recon.io.stack import Stack


def has_entry(path: Path, name: str) -> bool:
    """Return whether the file has a dataset or group of this name."""
    with reading(path, "HDF5"), h5py.File(path) as file:
        return name in file


def lazy_dataset(path: Path, file: h5py.File, name: str) -> LazyArray:
    """Return a dataset as a lazy array, after checking its declared shape. The file need not stay open."""

    def read(index: Index) -> np.ndarray:
        with reading(path, "HDF5"), h5py.File(path) as file:
            return file[name][index]

    return LazyArray(stored_shape(path, file[name]), read)


def text_attribute(dataset: h5py.Dataset, name: str) -> str:
    """Return an attribute as lower-case text, or "" if it is missing. It may be bytes, or a list of one."""
    value = np.ravel(dataset.attrs.get(name, ""))[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()


def write_slice(
    group: h5py.Group, name: str, leading_shape: tuple[int, ...], index: int, values: np.ndarray
) -> None:
    """Write one slice of a dataset, which the first call creates. `index` counts through `leading_shape`."""
    dataset = group.require_dataset(name, (*leading_shape, *values.shape), values.dtype)
    dataset[np.unravel_index(index, leading_shape)] = values


class Hdf5Stack(Stack):
    """One dataset of images in an HDF5 file."""

    kind = "HDF5"
    declares_images = True

    def __init__(self, path: Path, dataset: str, modality: str | None = None) -> None:
        self.dataset = dataset
        with reading(path, self.kind), h5py.File(path) as file:
            super().__init__(path, stored_shape(path, file[dataset]), file.attrs.get("affine"), modality)
            if "units" in file.attrs:
                self.hounsfield = file.attrs["units"] == "HU"

    def stored_plane(self, index: int) -> np.ndarray:
        with h5py.File(self.path) as file:
            return file[self.dataset][np.unravel_index(index, self.shape[:-2])]
