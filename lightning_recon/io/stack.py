"""Image volumes that are read a slice at a time."""

import math
import re
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from lightning_recon.errors import InputError, reading
from lightning_recon.io.limits import require_holdable, require_plausible


def extension(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def numeric_order(path: Path) -> list[str | int]:
    """A sort key that puts 2 before 10."""
    return [int(part) if number % 2 else part for number, part in enumerate(re.split(r"(\d+)", str(path)))]


def as_single(path: Path, array: np.ndarray) -> np.ndarray:
    """A finite float32 or complex64 copy in native byte order."""
    if array.dtype.kind not in "biufc":
        raise InputError(f"{path} holds values of type {array.dtype}; give numbers")
    with np.errstate(over="ignore"):
        array = np.array(array, np.complex64 if array.dtype.kind == "c" else np.float32, order="C")
    if not np.isfinite(array).all():
        raise InputError(f"{path} holds NaN or infinity; repair or remove those values")
    return array


class Stack:
    """Slices `(..., H, W)`, counted through the flattened leading axes.

    A format overrides `_all` if it can map its array, and `_slice` if it reads by slices.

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

    def _slice(self, index: int) -> np.ndarray:
        return self._all()[np.unravel_index(index, self.shape[:-2])]

    def _all(self) -> np.ndarray:
        return np.stack(list(self._each())).reshape(self.shape)

    def _each(self) -> Iterator[np.ndarray]:
        """For formats that are much faster to read in order."""
        return map(self._slice, range(len(self)))

    def __len__(self) -> int:
        return math.prod(self.shape[:-2])

    def __getitem__(self, index: int) -> np.ndarray:
        with reading(self.path, self.kind):
            return as_single(self.path, self._slice(index))

    def __iter__(self) -> Iterator[np.ndarray]:
        with reading(self.path, self.kind):
            for image in self._each():
                yield as_single(self.path, image)

    def part(self, index: Any) -> np.ndarray:
        """As stored, and along any axes."""
        with reading(self.path, self.kind):
            return np.array(self._all()[index])

    def read(self) -> np.ndarray:
        require_holdable(self.path, self.shape)
        return np.stack(list(self)).reshape(self.shape)

    @cached_property
    def hounsfield(self) -> bool:
        """Whether values are HU. Where the file does not say, a peak of air near -1000 does."""
        if self.modality == "mri":
            return False
        values = next(islice(self, min(len(self) // 2, 8), None))
        if np.iscomplexobj(values):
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

    def _all(self) -> np.ndarray:
        return self.array
