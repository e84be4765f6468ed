"""Opening image volumes in any format. A format's library is imported when a file needs it."""

from collections import Counter
from importlib import import_module
from pathlib import Path

import numpy as np
from torch import Tensor

from lightning_recon.errors import InputError, reading
from lightning_recon.io.containers.hdf5 import Hdf5Array, Hdf5Stack, has_entry
from lightning_recon.io.containers.hdf5_search import pick_dataset
from lightning_recon.io.containers.npy import NumpyStack
from lightning_recon.io.extensions import ANY_HDF5, BART, MATLAB, MRC, NIFTI, NUMPY, PNG, TIFF, extension
from lightning_recon.io.mri.fastmri import FastMriFile, target_name
from lightning_recon.io.raw_formats import FASTMRI, find_raw_format
from lightning_recon.io.stack import Stack, numeric_order
from lightning_recon.io.stored.versions import RESULT, stored_format
from lightning_recon.physics.intensity import to_attenuation

_READERS = {
    NIFTI: ("images.nifti", "NiftiStack"),
    TIFF: ("containers.tiff", "TiffStack"),
    PNG: ("images.png", "PngStack"),
    MRC: ("containers.mrc", "MrcStack"),
    BART: ("containers.cfl", "BartFile"),
}


def open_images(path: Path, key: str | None = None, series: str | None = None) -> Stack:
    """Return the volume in a file or folder, to be read a slice at a time.

    `key` names the array in a file that holds several, and `series` the series in a DICOM folder.
    """
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    kind = "" if path.is_dir() else extension(path)
    if kind in NUMPY:
        return NumpyStack(path, key)
    if kind in ANY_HDF5:
        return _open_hdf5(path, key)
    if kind == MATLAB:
        return import_module("lightning_recon.io.containers.matlab").open_matlab(path, key)
    for kinds, (module, reader) in _READERS.items():
        if kind in kinds:
            return getattr(import_module(f"lightning_recon.io.{module}"), reader)(path)
    if kind and find_raw_format(path):
        raise InputError(f"{path} holds measurements, not images; run `reconstruct` on it first")
    from lightning_recon.io.images.dicom.choice import open_dicom
    from lightning_recon.io.images.dicom.frames import is_dicom

    if any(map(is_dicom, filter(Path.is_file, path.rglob("[!.]*") if path.is_dir() else [path]))):
        return open_dicom(path, series)
    if path.is_dir() and (files := picture_files(path)):
        return FileSeries(path, files)
    raise InputError(
        f"{path} is in no known image format; give DICOM, NIfTI, TIFF, PNG, MRC, .npy, .npz, .mat, .cfl or .h5"
    )


def picture_files(folder: Path) -> list[Path]:
    """Return a folder's TIFF files or, if it has none, its PNG files, in numeric order."""
    files = sorted(folder.rglob("[!.]*"), key=numeric_order)
    return [file for file in files if extension(file) in TIFF] or [
        file for file in files if extension(file) in PNG
    ]


class FileSeries(Stack):
    """The slices of several files of one size, as one volume."""

    kind = "a folder of images"

    def __init__(self, folder: Path, files: list[Path]) -> None:
        stacks = [open_images(file) for file in files]
        usual = Counter(stack.shape[-2:] for stack in stacks).most_common(1)[0][0]
        for stack in stacks:
            if stack.shape[-2:] != usual:
                raise InputError(
                    f"{stack.path} differs in size from the other pictures: {stack.shape[-2]}x{stack.shape[-1]}, not "
                    f"{usual[0]}x{usual[1]}; keep one series in the folder"
                )
        self._places = [(stack, index) for stack in stacks for index in range(len(stack))]
        super().__init__(folder, (len(self._places), *stacks[0].shape[-2:]))
        self.reads_rows = all(stack.reads_rows for stack in stacks)

    def stored_plane(self, index: int) -> np.ndarray:
        return self.stored_window(index, (slice(None), slice(None)))

    def stored_window(self, index: int, window: tuple[int | slice, ...]) -> np.ndarray:
        stack, position = self._places[index]
        with reading(stack.path, stack.kind):
            return stack.stored_window(position, window)

    def plane_files(self) -> list[Path]:
        """Return the file that each slice is in."""
        return [stack.path for stack, _ in self._places]


def _open_hdf5(path: Path, key: str | None) -> Stack:
    """Return the dataset that `key` names, or else the images of a known layout, or else the only array.

    A fastMRI file's images are its target if it has one, and else those of its k-space.
    """
    stored, raw_format = stored_format(path), find_raw_format(path)
    # One `key` serves all the files of a command, so a result or a fastMRI file need not have it.
    if stored == RESULT and (key in (None, "reconstruction") or not has_entry(path, str(key))):
        return Hdf5Stack(path, "reconstruction")
    if key is not None and (raw_format is not FASTMRI or _is_other_array(path, key)):
        return Hdf5Array(path, pick_dataset(path, key))
    if raw_format is FASTMRI:
        file = FastMriFile(path)
        if file.target is None:
            return file
        target = Hdf5Stack(path, file.target, "mri")
        target.kind, target.affine = "a fastMRI target", file.affine
        return target
    if stored or raw_format:
        raise InputError(f"{path} holds measurements, not images; run `reconstruct` on it first")
    return Hdf5Array(path, pick_dataset(path, None))


def _is_other_array(fastmri_file: Path, key: str) -> bool:
    """Return whether `key` names a dataset that is neither the file's k-space nor its usual target."""
    return key not in ("kspace", target_name(fastmri_file)) and has_entry(fastmri_file, key)


def physical(images: Tensor, stack: Stack) -> Tensor:
    """Return values of `stack` as the operator sees them: attenuation per millimetre in place of HU."""
    return to_attenuation(images) if stack.hounsfield else images
