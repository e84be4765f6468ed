"""Finding datasets in an HDF5 file whose layout is not known."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path

import h5py

from lightning_recon.errors import reading
from lightning_recon.io.complex_pairs import part_names
from lightning_recon.io.containers.hdf5_checks import find_dataset
from lightning_recon.io.containers.npy import long_axis_count, pick_array


def walk(group: h5py.Group) -> Iterator[tuple[str, h5py.Dataset | None]]:
    """Yield the path below `group` of each dataset, shallow ones first. A broken link comes with `None`.

    Unlike `visit`, this follows links to other files, in which beamlines keep the frames.
    """
    waiting, seen = deque([("", group)]), {group}
    while waiting:
        prefix, parent = waiting.popleft()
        for name in parent:
            try:
                item = parent.get(name)
            except RuntimeError:  # Links that lead in a circle.
                item = None
            if item is None or isinstance(item, h5py.Dataset):
                yield prefix + name, item
            elif isinstance(item, h5py.Group) and item not in seen:
                seen.add(item)
                waiting.append((f"{prefix}{name}/", item))


def is_vector(item: object) -> bool:
    """Return whether this is a dataset of several real numbers along one axis. MATLAB gives it two axes."""
    return isinstance(item, h5py.Dataset) and item.dtype.kind in "fiu" and long_axis_count(item.shape) == 1


def pick_dataset(path: Path, key: str | None) -> str:
    """Return the path of the dataset that `key` names, in full or by its end, or else of the file's only array."""
    with reading(path, "HDF5"), h5py.File(path) as file:
        if key and key in file and not isinstance(file.get(key), h5py.Group):
            find_dataset(path, file, key)
            return key.strip("/")
        arrays: dict[h5py.Dataset, str] = {}  # By dataset, because one may have several names.
        broken = []
        for name, item in walk(file):
            if item is None:
                broken.append(name)
            elif (item.dtype.kind in "biufc" or part_names(item.dtype)) and long_axis_count(item.shape) >= 2:
                arrays.setdefault(item, name)
        if broken and not arrays:
            find_dataset(path, file, broken[0])
        names = list(arrays.values())
    matching = [name for name in names if key and f"/{key.strip('/')}/" in f"/{name}/"]
    return matching[0] if len(matching) == 1 else pick_array(path, names, key)
