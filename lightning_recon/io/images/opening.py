"""Opening image volumes in any format. A format's library is imported when a file needs it."""

from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.io.containers.npy import NumpyStack
from lightning_recon.io.mri.fastmri import FastMriFile
from lightning_recon.io.stack import Stack, extension, numeric_order
from lightning_recon.io.stored import hdf5
from lightning_recon.physics.intensity import WATER_PER_MM, to_attenuation
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol, ScanProtocol
from lightning_recon.physics.stream import ScanStream

NUMPY = (".npy", ".npz")
NIFTI = (".nii", ".nii.gz")
MATLAB = ".mat"
HDF5 = (".h5", ".hdf5", ".hdf")
TIFF, PNG, BART = (".tif", ".tiff"), (".png",), (".cfl", ".hdr")
_READERS = {
    NIFTI: ("images.nifti", "NiftiStack"),
    TIFF: ("containers.tiff", "TiffStack"),
    PNG: ("images.png", "PngStack"),
    BART: ("containers.cfl", "BartFile"),
}


def open_images(path: Path, key: str | None = None, series: str | None = None) -> Stack:
    """`key` names the array in a file that holds several, and `series` the series in a DICOM folder."""
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    kind = "" if path.is_dir() else extension(path)
    if kind in NUMPY:
        return NumpyStack(path, key)
    if kind in HDF5:
        return _open_hdf5(path)
    if kind == MATLAB:
        return import_module("lightning_recon.io.containers.matlab").open_matlab(path, key)
    for kinds, (module, reader) in _READERS.items():
        if kind in kinds:
            return getattr(import_module(f"lightning_recon.io.{module}"), reader)(path)
    from lightning_recon.io.images.dicom import is_dicom, open_dicom

    if any(map(is_dicom, filter(Path.is_file, path.rglob("[!.]*") if path.is_dir() else [path]))):
        return open_dicom(path, series)
    if path.is_dir() and (files := picture_files(path)):
        return FileSeries(path, files)
    raise InputError(
        f"{path} is in no known image format; give DICOM, NIfTI, TIFF, PNG, .npy, .npz, .mat, .cfl or .h5"
    )


def picture_files(folder: Path) -> list[Path]:
    """Its TIFF files or, if it has none, its PNG files."""
    files = sorted(folder.rglob("[!.]*"), key=numeric_order)
    return [file for file in files if extension(file) in TIFF] or [
        file for file in files if extension(file) in PNG
    ]


class FileSeries(Stack):
    """Files of equal slices, one after another."""

    kind = "a folder of images"

    def __init__(self, folder: Path, files: list[Path]) -> None:
        stacks = [open_images(file) for file in files]
        for stack in stacks:
            if stack.shape[-2:] != stacks[0].shape[-2:]:
                raise InputError(
                    f"{stack.path} differs in size from {files[0]}; keep one series in the folder"
                )
        self._places = [(stack, index) for stack in stacks for index in range(len(stack))]
        super().__init__(folder, (len(self._places), *stacks[0].shape[-2:]))

    def _slice(self, index: int) -> np.ndarray:
        stack, position = self._places[index]
        return stack[position]


def _open_hdf5(path: Path) -> Stack:
    kind = hdf5.hdf5_format(path)
    if kind == hdf5.RESULT:
        return hdf5.Hdf5Stack(path, "reconstruction")
    if kind == hdf5.FASTMRI:
        file = FastMriFile(path)
        if file.target is None:
            return file
        target = hdf5.Hdf5Stack(path, file.target, "mri")
        target.kind, target.affine = "a fastMRI target", file.affine
        return target
    if kind is not None:
        raise InputError(f"{path} holds measurements, not images; run `reconstruct` on it first")
    raise InputError(f"{path} is HDF5 in an unknown layout; give a scan, a result, fastMRI or Data Exchange")


def physical(images: Tensor, stack: Stack) -> Tensor:
    """Values of `stack` as the operator sees them: attenuation per millimetre in place of HU."""
    return to_attenuation(images) if stack.hounsfield else images


def simulate(stack: Stack, protocol: ScanProtocol, seed: int) -> ScanStream:
    """Measure a volume so that its reconstruction comes back in the volume's units and place."""
    if stack.hounsfield and not isinstance(protocol, CtProtocol):
        raise InputError(f"{stack.path} is CT in HU, so it has no k-space; simulate it with --views")
    frame = Frame(stack.affine, WATER_PER_MM if stack.hounsfield else None)

    def images() -> Iterator[Tensor]:
        return (physical(torch.from_numpy(image), stack) for image in stack)

    return ScanStream(stack.shape[:-2], lambda: protocol.measure_slices(images, frame, seed))
