"""Opening image volumes in any format. A format's library is imported when a file needs it."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.io import hdf5
from lightning_recon.io.arrays import NumpyStack
from lightning_recon.io.fastmri import FastMriFile
from lightning_recon.io.stack import Stack, extension
from lightning_recon.physics.intensity import AIR_HU, WATER_PER_MM, to_attenuation
from lightning_recon.physics.scan import Frame, Scan
from lightning_recon.physics.simulation import Acquisition, CtAcquisition

NUMPY = (".npy", ".npz")
NIFTI = (".nii", ".nii.gz")
MATLAB = ".mat"
HDF5 = (".h5", ".hdf5")


def open_images(path: Path, key: str | None = None) -> Stack:
    """`key` names the array in a file that holds several."""
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    kind = "" if path.is_dir() else extension(path)
    if kind in NUMPY:
        return NumpyStack(path, key)
    if kind in NIFTI:
        from lightning_recon.io.nifti import NiftiStack

        return NiftiStack(path)
    if kind == MATLAB:
        from lightning_recon.io.matlab import open_matlab

        return open_matlab(path, key)
    if kind in HDF5:
        return _open_hdf5(path)
    from lightning_recon.io.dicom import is_dicom, open_dicom

    if path.is_dir() or is_dicom(path):
        return open_dicom(path)
    raise InputError(f"{path} is in no known image format; give DICOM, NIfTI, .npy, .npz, .mat or .h5")


def _open_hdf5(path: Path) -> Stack:
    kind = hdf5.hdf5_format(path)
    if kind == hdf5.RESULT:
        return hdf5.Hdf5Stack(path, "reconstruction")
    if kind == hdf5.FASTMRI:
        file = FastMriFile(path)
        return hdf5.Hdf5Stack(path, file.target, "mri") if file.target else file
    if kind == hdf5.SCAN:
        raise InputError(f"{path} holds measurements, not images; run `reconstruct` on it first")
    raise InputError(f"{path} is HDF5 in an unknown layout; give a result or a fastMRI file")


def physical(images: Tensor, stack: Stack) -> Tensor:
    """Values of `stack` as the operator sees them: attenuation per millimetre in place of HU."""
    return to_attenuation(images) if stack.hounsfield else images


def simulate(stack: Stack, acquisition: Acquisition, seed: int) -> Scan:
    """Measure a volume so that its reconstruction comes back in the volume's units and place."""
    if stack.hounsfield and not isinstance(acquisition, CtAcquisition):
        raise InputError(f"{stack.path} is CT in HU, so it has no k-space; simulate it with --views")
    frame = Frame(stack.affine, WATER_PER_MM if stack.hounsfield else None)
    return acquisition.measure(physical(torch.from_numpy(stack.read()), stack), frame, seed)


def open_reference(path: Path, scan: Scan) -> Stack:
    """The true images of `scan`, checked before any work is done."""
    stack = open_images(path)
    wanted = (math.prod(scan.leading_shape), *(scan.frame.crop or scan.operator.image_shape))
    if (len(stack), *stack.shape[-2:]) != wanted:
        raise InputError(
            f"{path} has shape {stack.shape} and the result will have {wanted}; give a matching reference"
        )
    if not stack.read().any():
        raise InputError(f"{path} is zero everywhere, so nothing can be scored; check the file")
    return stack


def score_against(result: np.ndarray, reference: Stack) -> dict[str, float]:
    """HU are scored as height above air, so that the scores depend neither on their offset nor on padding."""
    from lightning_recon.metrics import score

    truth = reference.read()
    if reference.hounsfield:
        result, truth = result - AIR_HU, truth.clip(min=AIR_HU) - AIR_HU
    return score(result, truth)
