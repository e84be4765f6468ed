"""Checks on a declared shape, made before any memory is taken for it."""

import math
from pathlib import Path
from typing import Any

from lightning_recon.errors import InputError
from lightning_recon.physics.stream import MOST_VALUES_AT_ONCE

_LONGEST_SIDE, _MOST_VALUES, _MOST_SLICES = 16384, 2**38, 2**20
MOST_COILS = 128
MOST_ANGLES = 2**20
BEST_COMPRESSION = 2000
"""No compressed file is believed to unpack to more than this many times its size. Deflate never exceeds 1032."""


def require_plausible(path: Path, shape: tuple[int, ...], longest: int = _LONGEST_SIDE) -> None:
    """Refuse a shape that is empty, or larger than any scanner's."""
    if len(shape) < 2 or min(shape) < 1:
        raise InputError(f"{path} has shape {shape}; give an array with at least two axes, none empty")
    if max(shape[-2:]) > longest or math.prod(shape[:-2]) > _MOST_SLICES or math.prod(shape) > _MOST_VALUES:
        raise InputError(
            f"{path} declares shape {shape}, above the limits of {longest} a side, {_MOST_SLICES} slices and "
            f"{_MOST_VALUES:.1e} values; split it"
        )


def require_holdable(path: Path, shape: tuple[int, ...]) -> None:
    """Refuse a shape that is too large to read in one piece."""
    if math.prod(shape) > MOST_VALUES_AT_ONCE:
        raise InputError(
            f"{path} declares shape {shape}, above the limit of {MOST_VALUES_AT_ONCE:.1e} values at "
            "once; split it"
        )


def require_stored(path: Path, declared: int, stored: int) -> None:
    """Refuse a file that declares more bytes than it holds, or if compressed than it could hold."""
    if declared > stored:
        raise InputError(
            f"cannot read {path}: it declares {declared} bytes of data and holds fewer; check that it "
            "is complete"
        )


def stored_shape(path: Path, dataset: Any, longest: int = _LONGEST_SIDE) -> tuple[int, ...]:
    """Return an HDF5 dataset's shape, once checked: a tiny file can declare any, and reads as zeros."""
    require_plausible(path, dataset.shape or (), longest)
    if not dataset.is_virtual:
        require_stored(path, dataset.nbytes, BEST_COMPRESSION * dataset.id.get_storage_size() + 2**24)
    return dataset.shape
