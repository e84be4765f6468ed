"""NeXus tomography, with or without the NXtomo definition.

Darks, flats and projections share one array, and `image_key` tells them apart. Beamlines name their groups freely,
so the parts are found by their own names and attributes, and not by fixed paths.
"""

import re
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import h5py
import numpy as np

from lightning_recon.errors import InputError, SeveralArrays, reading
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.containers.hdf5 import lazy_dataset, read_vector, text_attribute
from lightning_recon.io.containers.hdf5_checks import find_dataset, require_frame_written
from lightning_recon.io.containers.hdf5_search import is_vector, walk
from lightning_recon.io.ct.units import angle_unit, pixel_millimetres

_KIND = "NeXus"
_PROJECTION, _FLAT, _DARK, _INVALID = range(4)
_ALIGNMENT = -1
"""ESRF's mark, in `image_key_control`, for views that are taken again after the scan to check for movement."""
_STANDARD_ANGLES = "rotation_angle"
_ROTATION_NAME = re.compile(r"theta|angle|omega|phi(?![a-z])|(?<![a-z])[a-z]{0,2}rot(?!on)", re.IGNORECASE)


@dataclass(frozen=True)
class _Entry:
    """One scan of an open file.

    Attributes:
        items: its datasets by their paths in the file, with `None` for a broken link.
        frames: the paths of the arrays that may hold its frames, the likeliest first.
    """

    name: str
    items: dict[str, h5py.Dataset | None]
    frames: list[str]

    def named(self, name: str, near: str = "") -> list[str]:
        """Return the paths that end in `name`, starting with those in a group named as that of `near`."""
        paths = [path for path in self.items if f"/{path}".endswith(f"/{name}")]
        return sorted(
            paths, key=lambda path: PurePosixPath(path).parent.name != PurePosixPath(near).parent.name
        )


def recognises(path: Path, key: str | None = None) -> bool:
    """Return whether the file has a tomography scan: any, or the one whose entry or frames `key` names."""
    with reading(path, "HDF5"), h5py.File(path) as file:
        return bool(_entries(file, key))


def read(path: Path, key: str | None = None) -> Acquisition:
    """Describe the projections, with the flat and dark fields, angles and pixel size that the file has."""
    with reading(path, _KIND), h5py.File(path) as file:
        entry, *others = _entries(file, key)
        if others:
            names = ", ".join(one.name for one in (entry, *others))
            raise SeveralArrays(f"{path} holds the scans {names}; name one of them with --key")
        if not entry.frames:
            raise InputError(
                f"{path}: {entry.name} has no frames (views, rows, bins); check that it is complete"
            )
        name = entry.frames[0]
        frames = lazy_dataset(path, file, name)
        kinds = _frame_kinds(path, file, entry, frames.shape[0])
        views, flats, darks = (np.flatnonzero(kinds == kind) for kind in (_PROJECTION, _FLAT, _DARK))
        if not views.size:
            raise InputError(
                f"{path} has no projection among its {len(kinds)} frames; give the scan's own file"
            )
        require_frame_written(path, file[name], int(np.r_[views, flats, darks].max()))
        angle_source, angles, warnings = _angles(path, entry, views, len(kinds))
        dropped = len(kinds) - len(views) - len(flats) - len(darks)
        pixels = [*entry.named("sample/x_pixel_size"), *entry.named("x_pixel_size", near=name)]
        return Acquisition(
            path,
            frames.selected(views),
            axes=("view", "row", "bin"),
            holds="counts" if flats.size else None,
            angles=angles,
            angle_unit=angle_unit(file[angle_source]) if angle_source else None,
            angle_source=angle_source,
            flats=frames.selected(flats) if flats.size else None,
            flat_positions=np.searchsorted(views, flats) if flats.size else None,
            darks=frames.selected(darks) if darks.size else None,
            bin_width=next(filter(None, (pixel_millimetres(entry.items[one]) for one in pixels)), None),
            remarks=(f"{dropped} frames are left out, as the file marks them invalid or for alignment.",)
            * (dropped > 0),
            warnings=warnings,
        )


def _entries(file: h5py.File, key: str | None) -> list[_Entry]:
    """Return the file's tomography scans, or those that `key` names."""
    entries, wanted = [], (key or "").strip("/")
    groups = {file.get(name): name for name in sorted(file, reverse=True)}  # Links to one entry count once.
    for group, name in reversed(groups.items()):
        if not isinstance(group, h5py.Group):
            continue
        if text_attribute(group, "NX_class") != "nxentry" and not name.startswith("entry"):
            continue
        items = {f"{name}/{below}": item for below, item in walk(group)}
        entry = _Entry(name, items, _frame_arrays(file, items))
        if not _is_tomography(entry):
            continue
        if wanted in ("", name):
            entries.append(entry)
        elif wanted in entry.frames:
            entries.append(_Entry(name, items, [wanted]))
    return entries


def _is_tomography(entry: _Entry) -> bool:
    if entry.named("image_key"):
        return True
    definitions = [entry.items[path] for path in entry.named("definition")]
    if any(one is not None and one.size == 1 and "NXtomo" in str(one[()]) for one in definitions):
        return True
    return bool(entry.frames and _angle_lists(entry))


def _frame_arrays(file: h5py.File, items: dict[str, h5py.Dataset | None]) -> list[str]:
    """Return the paths of the 3-D signals, larger ones first, and then those of broken links to signals."""

    def is_signal(path: PurePosixPath, item: h5py.Dataset | None) -> bool:
        if path.name.lower() in ("data", text_attribute(file[str(path.parent)], "signal")):
            return True
        return item is not None and text_attribute(item, "signal") == "1"

    def rank(path: str) -> tuple[int, bool]:
        item = items[path]
        return 0 if item is None else -item.size, str(PurePosixPath(path).with_name("image_key")) not in items

    stacks = [path for path, item in items.items() if item is None or item.ndim == 3]
    return sorted((path for path in stacks if is_signal(PurePosixPath(path), items[path])), key=rank)


def _frame_kinds(path: Path, file: h5py.File, entry: _Entry, count: int) -> np.ndarray:
    """Return the image key of each frame. Without one, all frames are projections."""
    names = entry.named("image_key_control", entry.frames[0]) + entry.named("image_key", entry.frames[0])
    if not names:
        return np.full(count, _PROJECTION)
    name = next((name for name in names if entry.items[name] is not None), names[0])
    kinds = read_vector(path, find_dataset(path, file, name))
    if len(kinds) != count:
        raise InputError(
            f"{path} has {count} frames, but {len(kinds)} in {name}; check that the scan finished"
        )
    if (unknown := np.setdiff1d(kinds, (_ALIGNMENT, _PROJECTION, _FLAT, _DARK, _INVALID))).size:
        raise InputError(
            f"{path}: {name} holds {unknown[0]:g}; use 0 for a projection, 1 for a flat, 2 for a dark and 3 to drop"
        )
    return kinds


def _angle_lists(entry: _Entry) -> dict[str, h5py.Dataset]:
    """Return the lists that may hold the rotation: the standard's first, and measured ones before those set."""
    lists = {
        path: item
        for path, item in entry.items.items()
        if item is not None and is_vector(item)
        if _ROTATION_NAME.search("/".join(PurePosixPath(path).parts[-2:])) or angle_unit(item)
    }

    def rank(path: str) -> tuple[bool, bool, bool]:
        name = PurePosixPath(path).name
        return (
            name != _STANDARD_ANGLES,
            not _ROTATION_NAME.search(path),
            name.endswith(("_set", "min", "max")),
        )

    return {path: lists[path] for path in sorted(lists, key=rank)}


def _angles(
    path: Path, entry: _Entry, views: np.ndarray, frames: int
) -> tuple[str | None, np.ndarray | None, tuple[str, ...]]:
    """Return the path and the values of the projections' angles, or a warning on a list that does not fit."""
    lists = _angle_lists(entry)
    for name, dataset in lists.items():
        if dataset.size in (frames, len(views)):
            values = read_vector(path, dataset)
            angles = values[views] if len(values) == frames else values
            if np.ptp(angles) != 0:  # Other motors are recorded too, and stand still.
                return name, angles, ()
    for name, dataset in lists.items():
        if dataset.size not in (frames, len(views)):
            return None, None, (f"{name} has {dataset.size} angles for {frames} frames, so it is not used.",)
    return None, None, ()
