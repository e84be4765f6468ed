"""Trajectories of non-Cartesian MRI: in a file of their own, or stored beside the samples."""

import re
from contextlib import suppress
from pathlib import Path, PurePosixPath

import numpy as np

from lightning_recon.errors import InputError, reading
from lightning_recon.io.containers.cfl import BartFile
from lightning_recon.io.containers.named_arrays import array_shapes, read_array
from lightning_recon.io.containers.npy import long_axis_count
from lightning_recon.io.extensions import BART, extension
from lightning_recon.io.lazy import LazyArray
from lightning_recon.io.limits import require_holdable

_TRAJECTORY = re.compile(
    r"(k_?(space)?_?)?(traj\w*|coords?|coordinates|locs?|locations)|omega|k", re.IGNORECASE
)
_SAMPLES = re.compile(r"k_?(space|sp|data)\w*|raw_?(data)?|data|samples|y", re.IGNORECASE)
_COMPANION = re.compile(r"w|weights?|dcf|dens\w*|b1|(coil_?)?(maps?|sens\w*)|smaps?|mask", re.IGNORECASE)
"""Density weights and coil maps often come along. They are estimated anew."""
_MOST_PEAKED = 10
"""The most that a trajectory's largest value is over its mean. K-space, which may also be named k, peaks far more."""


def read_trajectory(path: Path) -> np.ndarray:
    """Return the array in a trajectory file, in the layout and unit in which it is stored."""
    with reading(path, "a trajectory"):
        if extension(path) in BART:
            file = BartFile(path)
            require_holdable(path, file.shape)
            return LazyArray.of(file)[:]
        if extension(path) == ".npy":
            return np.lib.format.open_memmap(path, "r")
    shapes = array_shapes(path)
    names = _trajectory_names(shapes) or [
        name for name in _multidimensional(shapes) if not _is_named_like(_COMPANION, name)
    ]
    if len(names) != 1 and not _are_components(names):
        raise InputError(
            f"cannot tell the trajectory in {path}; give a .npy or .cfl file, or name the array `trajectory` in a "
            ".npz, .mat or .h5 file"
        )
    return _read(path, names)


def find_stored_trajectory(path: Path, key: str | None) -> tuple[str | None, np.ndarray | None, str | None]:
    """Return the name of a file's samples, the trajectory beside them, and its name; or `key` and no trajectory."""
    with suppress(InputError):  # The reader of the samples reports a damaged file.
        shapes = array_shapes(path)
        names = [name for name in _trajectory_names(shapes) if key not in (name, _base_name(name))]
        others = [
            name
            for name in _multidimensional(shapes)
            if name not in names and not _is_named_like(_COMPANION, name)
        ]
        if not others or (len(names) != 1 and not _are_components(names)):
            return key, None, None
        values = _read(path, names)
        if _base_name(names[0]) == "k" and not _may_be_trajectory(values):
            return key, None, None
        likely = [name for name in others if _is_named_like(_SAMPLES, name)] or others
        return key or (likely[0] if len(likely) == 1 else None), values, " and ".join(names)
    return key, None, None


def _base_name(name: str) -> str:
    return PurePosixPath(name).name.lower()


def _is_named_like(kind: re.Pattern[str], name: str) -> bool:
    return kind.fullmatch(_base_name(name)) is not None


def _multidimensional(shapes: dict[str, tuple[int, ...]]) -> list[str]:
    return [name for name, shape in shapes.items() if long_axis_count(shape) >= 2]


def _trajectory_names(shapes: dict[str, tuple[int, ...]]) -> list[str]:
    """Return the arrays that are named like a trajectory, or else ky and kx."""
    named = [name for name in _multidimensional(shapes) if _is_named_like(_TRAJECTORY, name)]
    parts = [name for part in ("ky", "kx") for name in _multidimensional(shapes) if _base_name(name) == part]
    clear = [name for name in named if _base_name(name) != "k"]
    return clear or (parts if _are_components(parts) and shapes[parts[0]] == shapes[parts[1]] else named)


def _are_components(names: list[str]) -> bool:
    return list(map(_base_name, names)) == ["ky", "kx"]


def _read(path: Path, names: list[str]) -> np.ndarray:
    arrays = [read_array(path, name) for name in names]
    return arrays[0] if len(arrays) == 1 else np.stack(arrays, axis=-1)


def _may_be_trajectory(values: np.ndarray) -> bool:
    if values.dtype.kind not in "fc":
        return False
    sizes = np.abs(values[np.isfinite(values)])
    return sizes.size > 0 and bool(sizes.max() < _MOST_PEAKED * sizes.mean())
