"""Making sure that an HDF5 dataset can be read. The library returns zeros for much that is missing."""

import os
from importlib import import_module
from pathlib import Path

import h5py
import numpy as np

from lightning_recon.errors import InputError

_DEEPEST_NESTING = 8
"""Of virtual datasets within virtual datasets. Beamlines use two or three levels; more is a loop."""


def find_dataset(path: Path, group: h5py.Group, name: str) -> h5py.Dataset:
    """Return a dataset, or say which file a broken link to it points at."""
    item = group.get(name)
    if isinstance(item, h5py.Dataset):
        return item
    link = group.get(name, getlink=True)
    if item is None and isinstance(link, h5py.ExternalLink):
        raise InputError(
            f"{path}: {name} links to {link.path} in {link.filename}, which is missing or damaged; copy that file too"
        )
    raise InputError(f"{path} has no array {name}; check that it is complete")


def require_decodable(path: Path, dataset: h5py.Dataset, depth: int = 0) -> tuple[int, ...] | None:
    """Load the filters that a dataset needs, and refuse a virtual one that lacks a source.

    Returns:
        The shape of the chunks in which the values are compressed, or `None` if they are not.
    """
    if dataset.is_virtual:
        if depth > _DEEPEST_NESTING:
            raise InputError(f"{path}: the virtual dataset {dataset.name} is its own source; write it again")
        return _require_sources(path, dataset, depth)
    settings = dataset.id.get_create_plist()
    filters = [settings.get_filter(number)[0] for number in range(settings.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, filters)):
        import_module("hdf5plugin")  # Registers Blosc, bitshuffle, LZ4, Zstandard and others.
    return dataset.chunks if filters else None


def _require_sources(path: Path, dataset: h5py.Dataset, depth: int) -> tuple[int, ...] | None:
    """Refuse a virtual dataset whose sources are missing or short, and return their compressed chunks' shape."""
    chunks, has_source = None, np.zeros(dataset.shape[0], bool)
    for source in dataset.virtual_sources():
        if _is_unlimited(source.vspace):  # The dataset grows with its sources, so it ends where they do.
            has_source[:] = True
        else:
            first, last = source.vspace.get_select_bounds()
            has_source[first[0] : last[0] + 1] = True
        file_name, name = (text.replace("%b", "0") for text in (source.file_name, source.dset_name))
        found = _source_file(Path(dataset.file.filename), file_name)
        if found is None:
            raise InputError(
                f"{path}: {dataset.name} takes values from {file_name}, which is missing; copy that file too"
            )
        with h5py.File(found) as file:
            stored = file.get(name)
            if not isinstance(stored, h5py.Dataset) or not _covers(stored, source.src_space, source.vspace):
                raise InputError(
                    f"{path}: {dataset.name} takes more values from {name} in {found} than are there; check that "
                    "it is complete"
                )
            chunks = require_decodable(path, stored, depth + 1) or chunks
    if not has_source.all():
        raise InputError(
            f"{path}: {np.sum(~has_source)} frames of the virtual dataset {dataset.name} have no source; check "
            "that the scan finished"
        )
    return chunks and (*[1] * dataset.ndim, *chunks)[-dataset.ndim :]


def _is_unlimited(space: h5py.h5s.SpaceID) -> bool:
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    _, _, count, block = space.get_regular_hyperslab()
    return h5py.h5s.UNLIMITED in (*count, *block)


def _covers(stored: h5py.Dataset, selection: h5py.h5s.SpaceID, target: h5py.h5s.SpaceID) -> bool:
    """Return whether a source is large enough for the part that a virtual dataset selects from it."""
    if _is_unlimited(target):
        return True
    if selection.get_select_type() == h5py.h5s.SEL_ALL:
        return bool(stored.size >= target.get_select_npoints())
    return all(
        last < side for last, side in zip(selection.get_select_bounds()[1], stored.shape, strict=False)
    )


def _source_file(parent: Path, name: str) -> Path | None:
    """Return the file that HDF5 opens for a virtual dataset's source, searching as it does."""
    if name == ".":
        return parent
    given = Path(name)
    prefixes = (
        os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(parent.parent)).split(os.pathsep)
    )
    folders = [*map(Path, filter(None, prefixes)), parent.parent, Path(), parent.resolve().parent]
    places = [given] if given.is_absolute() else []
    places += [folder / (given.name if given.is_absolute() else given) for folder in folders]
    return next(filter(Path.is_file, places), None)


def require_frame_written(path: Path, dataset: h5py.Dataset, frame: int) -> None:
    """Refuse a dataset for which room was declared, but whose scan ended before this frame."""
    if dataset.is_virtual:
        return
    if dataset.chunks is None:
        is_written = dataset.id.get_storage_size() > 0
    else:
        corner = (frame - frame % dataset.chunks[0], *[0] * (dataset.ndim - 1))
        is_written = dataset.id.get_chunk_info_by_coord(corner).size > 0
    if not is_written:
        raise InputError(
            f"{path}: frame {frame} of {dataset.name} was never written; check that the scan finished"
        )
