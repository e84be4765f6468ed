"""Image volumes that are read a slice at a time."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path

import numpy as np

from lightning_recon.errors import InputError, reading

MAX_SIDE = 16384
MAX_VALUES = 2**33


def extension(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def require_plausible(path: Path, shape: tuple[int, ...]) -> None:
    """Check a declared shape before any memory is taken for it."""
    if len(shape) < 2 or 0 in shape:
        raise InputError(f"{path} has shape {shape}; give an array with at least two axes, none empty")
    if max(shape[-2:]) > MAX_SIDE or math.prod(shape) > MAX_VALUES:
        raise InputError(
            f"{path} declares shape {shape}, above the limits of {MAX_SIDE} a side and "
            f"{MAX_VALUES:.1e} values; split it"
        )


def as_single(path: Path, array: np.ndarray) -> np.ndarray:
    """A finite float32 or complex64 copy in native byte order."""
    if array.dtype.kind not in "biufc":
        raise InputError(f"{path} holds values of type {array.dtype}; give numbers")
    with np.errstate(over="ignore"):
        array = np.array(array, np.complex64 if array.dtype.kind == "c" else np.float32, order="C")
    if bad := np.count_nonzero(~np.isfinite(array)):
        raise InputError(f"{path} holds NaN or infinity in {bad} values; repair or remove them")
    return array


class Stack(ABC):
    """Slices `(..., H, W)`, counted through the flattened leading axes.

    Attributes:
        affine: 4x4 map from (column, row, slice) to RAS millimetres, if the file has one.
        modality: "ct" or "mri", if the file says.
    """

    kind: str

    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        affine: np.ndarray | None = None,
        modality: str | None = None,
    ) -> None:
        require_plausible(path, shape)
        self.path, self.shape, self.affine, self.modality = path, shape, affine, modality

    @abstractmethod
    def _slice(self, index: int) -> np.ndarray: ...

    def _all(self) -> np.ndarray:
        return np.stack([self._slice(index) for index in range(len(self))])

    def __len__(self) -> int:
        return math.prod(self.shape[:-2])

    def __getitem__(self, index: int) -> np.ndarray:
        with reading(self.path, self.kind):
            return as_single(self.path, self._slice(index))

    def read(self) -> np.ndarray:
        with reading(self.path, self.kind):
            return as_single(self.path, self._all()).reshape(self.shape)

    @cached_property
    def hounsfield(self) -> bool:
        """Whether values are HU. Where the file does not say, a peak of air near -1000 does."""
        values = self[len(self) // 2]
        if self.modality == "mri" or np.iscomplexobj(values):
            return False
        air = np.mean(np.abs(values + 1000) < 100)
        return bool(air > 0.01 and air > 4 * np.mean(np.abs(values + 1300) < 100))


class MemoryStack(Stack):
    kind = "an array"

    def __init__(
        self, path: Path, array: np.ndarray, affine: np.ndarray | None = None, modality: str | None = None
    ) -> None:
        super().__init__(path, array.shape, affine, modality)
        self.array = array

    def _slice(self, index: int) -> np.ndarray:
        return self.array[np.unravel_index(index, self.shape[:-2])]

    def _all(self) -> np.ndarray:
        return self.array
