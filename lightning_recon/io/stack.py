"""Image volumes that are read a slice at a time."""

import math
import re
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import numpy as np

from lightning_recon.errors import InputError, reading
from lightning_recon.io.limits import require_holdable, require_plausible
from lightning_recon.physics.intensity import AIR_HU

Access = Literal["any part", "any plane", "planes in order"]

_AIR_BAND_HU = 100
"""Air's values lie this close to -1000 HU."""
_BELOW_AIR_HU = -1300
"""A band as wide here is nearly empty in CT, but not in other data whose values merely pass through -1000."""
_LEAST_AIR_SHARE, _LEAST_AIR_CONTRAST = 0.01, 4
"""A peak of air holds this share of the pixels, and this many times more than the band below it."""
_DEEPEST_SAMPLE_PLANE = 8
"""A volume's first planes may be empty, and its middle is slow to reach in a compressed file."""


def numeric_order(path: Path) -> list[str | int]:
    """Return a sort key that puts 2 before 10."""
    return [int(part) if number % 2 else part for number, part in enumerate(re.split(r"(\d+)", str(path)))]


def as_single(path: Path, array: np.ndarray, finite: bool = True) -> np.ndarray:
    """Return a float32 or complex64 copy in native byte order. With `finite`, refuse NaN and infinity."""
    if array.dtype.kind not in "biufc":
        raise InputError(f"{path} holds values of type {array.dtype}; give numbers")
    with np.errstate(over="ignore"):
        array = np.array(array, np.complex64 if array.dtype.kind == "c" else np.float32, order="C")
    if finite and not np.isfinite(array).all():
        raise InputError(f"{path} holds NaN or infinity; repair or remove those values")
    return array


def sample_plane_number(count: int) -> int:
    """Return which of `count` planes to look at, to tell what a volume holds."""
    return min(count // 2, _DEEPEST_SAMPLE_PLANE)


def has_air_peak(image: np.ndarray) -> bool:
    """Return whether a real image's histogram has the peak near -1000 that air gives in HU."""
    air, below = (np.mean(np.abs(image - level) < _AIR_BAND_HU) for level in (AIR_HU, _BELOW_AIR_HU))
    return bool(air > _LEAST_AIR_SHARE and air > _LEAST_AIR_CONTRAST * below)


class Stack:
    """Slices `(..., H, W)`, counted through the flattened leading axes.

    A format overrides `_array` if it can map or hold its array, and else `stored_plane`.

    Attributes:
        access: what can be read cheaply: "any part" with `_array`, "any plane", or only "planes in order".
        reads_rows: whether `stored_window` reads only the rows asked for, and not their whole plane.
        declares_images: whether the format is one that holds images and never measurements.
        affine: 4x4 map from (column, row, slice) to RAS millimetres, if the file has one.
        modality: "ct" or "mri", if the file says.
        bart_dimensions: for a BART file, the dimension that each axis is stored in.
    """

    kind: str
    access: Access = "any plane"
    reads_rows = False
    declares_images = False
    bart_dimensions: tuple[int, ...] | None = None

    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        affine: np.ndarray | None = None,
        modality: str | None = None,
    ) -> None:
        require_plausible(path, shape)
        self.path, self.shape, self.affine, self.modality = path, shape, affine, modality

    def stored_plane(self, index: int) -> np.ndarray:
        """Return one slice in its stored type, unchecked."""
        return self._array()[np.unravel_index(index, self.shape[:-2])]

    def stored_window(self, index: int, window: tuple[int | slice, ...]) -> np.ndarray:
        """Return some rows and columns of one slice, in its stored type."""
        return self.stored_plane(index)[window]

    def _array(self) -> np.ndarray:
        """Return the whole array, mapped or held."""
        raise NotImplementedError

    def stored_planes(self) -> Iterator[np.ndarray]:
        """Yield the slices in their stored type. A format that is faster to read in order overrides this."""
        return map(self.stored_plane, range(len(self)))

    def __len__(self) -> int:
        return math.prod(self.shape[:-2])

    def __getitem__(self, index: int) -> np.ndarray:
        with reading(self.path, self.kind):
            return as_single(self.path, self.stored_plane(index))

    def __iter__(self) -> Iterator[np.ndarray]:
        with reading(self.path, self.kind):
            for image in self.stored_planes():
                yield as_single(self.path, image)

    def part(self, index: Any) -> np.ndarray:
        """Return a part along any axes in its stored type, where `access` is "any part"."""
        with reading(self.path, self.kind):
            return np.array(self._array()[index])

    def read(self) -> np.ndarray:
        """Return the whole volume as float32 or complex64."""
        require_holdable(self.path, self.shape)
        return np.stack(list(self)).reshape(self.shape)

    @cached_property
    def hounsfield(self) -> bool:
        """Whether values are HU. Where the file does not say, a peak of air near -1000 does."""
        if self.modality == "mri":
            return False
        image = next(islice(self, sample_plane_number(len(self)), None))
        return not np.iscomplexobj(image) and has_air_peak(image)


class MemoryStack(Stack):
    """An array that is already in memory."""

    kind = "an array"
    access = "any part"

    def __init__(
        self, path: Path, array: np.ndarray, affine: np.ndarray | None = None, modality: str | None = None
    ) -> None:
        super().__init__(path, array.shape, affine, modality)
        self.array = array

    def _array(self) -> np.ndarray:
        return self.array
