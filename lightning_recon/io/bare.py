"""Reading measurements from a bare array, in any container, or from a folder of pictures."""

import re
from importlib import import_module
from pathlib import Path

from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.containers.cfl import BartFile
from lightning_recon.io.containers.hdf5 import Hdf5Array
from lightning_recon.io.ct.stored_angles import with_stored_angles
from lightning_recon.io.extensions import MRC, extension
from lightning_recon.io.images.opening import FileSeries, open_images, picture_files
from lightning_recon.io.lazy import LazyArray

_FLAT_NAME = re.compile("flat|white", re.IGNORECASE)
_DARK_NAME = re.compile("dark", re.IGNORECASE)


def read_bare(path: Path, key: str | None = None) -> Acquisition:
    """Describe an array that comes without a geometry. `key` picks one in a file that holds several."""
    if extension(path) in MRC and path.is_file():
        return import_module("lightning_recon.io.ct.tilt_series").read(path)
    files = picture_files(path) if path.is_dir() else []
    flats, files = _set_aside(path, files, _FLAT_NAME)
    darks, files = _set_aside(path, files, _DARK_NAME)
    stack = FileSeries(path, files) if files else open_images(path, key)
    data = LazyArray.of(stack)
    if isinstance(stack, BartFile):
        return Acquisition(
            path, data, stack.axes, encoded_slices=stack.is_3d, bart_dimensions=stack.bart_dimensions
        )
    if stack.declares_images:
        return Acquisition(path, data, holds="images", flats=flats, darks=darks)
    dataset = stack.dataset if isinstance(stack, Hdf5Array) else None
    return with_stored_angles(Acquisition(path, data, flats=flats, darks=darks), dataset)


def read_frames(path: Path) -> LazyArray:
    """Return the pictures in a file or folder as `(frames, rows, bins)`."""
    return LazyArray.of(open_images(path)).as_frames()


def _set_aside(folder: Path, files: list[Path], name: re.Pattern[str]) -> tuple[LazyArray | None, list[Path]]:
    """Return the frames of the files that have `name` in their path below `folder`, and the other files."""
    named = [file for file in files if name.search(file.relative_to(folder).as_posix())]
    frames = LazyArray.of(FileSeries(folder, named)) if named else None
    return frames, [file for file in files if file not in named]
