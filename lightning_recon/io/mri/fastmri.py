"""fastMRI HDF5: k-space, with its mask, header and target images."""

from pathlib import Path

import h5py
import numpy as np
import torch

from lightning_recon.errors import InputError, reading
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.complex_pairs import joined_along, part_names
from lightning_recon.io.containers.hdf5 import has_entry, lazy_dataset
from lightning_recon.io.limits import require_holdable, stored_shape
from lightning_recon.io.mri.fastmri_header import with_header
from lightning_recon.io.mri.ismrmrd_header import IsmrmrdHeader
from lightning_recon.io.stack import Stack
from lightning_recon.physics.mri.fourier import to_image
from lightning_recon.physics.scan import center_crop

_KIND = "fastMRI"
_AXES = {3: ("slice", "y", "x"), 4: ("slice", "coil", "y", "x")}
"""By the number of axes."""


def recognises(path: Path) -> bool:
    return has_entry(path, "kspace")


def read(path: Path) -> Acquisition:
    """Describe the k-space, with the mask, padding, crop and voxel size that the file has."""
    with reading(path, _KIND), h5py.File(path) as file:
        kspace = lazy_dataset(path, file, "kspace")
        if not _is_complex(file["kspace"]):
            if kspace.ndim < 3 or kspace.shape[-1] != 2:
                raise InputError(
                    f"{path}: kspace must be complex, or have a last axis of real and imaginary parts"
                )
            kspace = joined_along(kspace, kspace.ndim - 1)
        xml = file["ismrmrd_header"][()] if "ismrmrd_header" in file else "<empty/>"
        header, target = IsmrmrdHeader(xml if isinstance(xml, str) else bytes(xml)), target_name(path)
        mask = _mask(path, file["mask"]) if "mask" in file else None
        acquisition = Acquisition(path, kspace, axes=_AXES.get(kspace.ndim), holds="kspace", mask=mask)
        return with_header(acquisition, header, file[target].shape[-2:] if target else None)


def _is_complex(dataset: h5py.Dataset) -> bool:
    return dataset.dtype.kind == "c" or part_names(dataset.dtype) is not None


def target_name(path: Path) -> str | None:
    """Return the name of the reference images that go with the file's k-space, if it has them."""
    with reading(path, _KIND), h5py.File(path) as file:
        axes = file["kspace"].ndim - (not _is_complex(file["kspace"]))
        name = "reconstruction_esc" if axes == 3 else "reconstruction_rss"
        return name if name in file else None


def _mask(path: Path, dataset: h5py.Dataset) -> np.ndarray:
    require_holdable(path, stored_shape(path, dataset) if dataset.ndim > 1 else dataset.shape)
    return np.asarray(dataset) != 0


class FastMriFile(Stack):
    """A volume as the cropped images of its k-space: complex for one coil, root sum of squares for several.

    Attributes:
        target: the name of the reference dataset, if the file has one.
        is_undersampled: whether the file has a mask of its own.
    """

    kind = _KIND

    def __init__(self, path: Path) -> None:
        acquisition = read(path)
        shape = acquisition.data.shape
        if acquisition.axes is None:
            raise InputError(
                f"{path}: kspace has shape {shape}; give (slices, H, W) or (slices, coils, H, W)"
            )
        require_holdable(path, shape[1:])
        with reading(path, self.kind), h5py.File(path) as file:
            self.target, self.patient = target_name(path), str(file.attrs.get("patient_id", path.stem))
        self.is_undersampled = acquisition.mask is not None
        self._acquired_columns = acquisition.acquired_columns
        leading = range(len(shape) - 2)
        self._kspace = acquisition.data.transposed([*leading, *map(acquisition.axes.index, ("y", "x"))])
        self.crop = acquisition.crop or (self._kspace.shape[-2], self._kspace.shape[-1])
        super().__init__(path, (shape[0], *self.crop), acquisition.affine, "mri")

    def coil_kspace(self, index: int) -> torch.Tensor:
        """Return a slice's `(coils, H, W)` k-space, with zeros in the columns that the header calls padding."""
        kspace = np.ascontiguousarray(self._kspace[index], np.complex64)
        if self._acquired_columns is not None:
            kspace[..., ~self._acquired_columns] = 0
        if not np.isfinite(kspace).all():
            raise InputError(f"{self.path}: slice {index} holds NaN or infinity; repair or remove the file")
        return torch.from_numpy(kspace.reshape(-1, *kspace.shape[-2:]))

    def stored_plane(self, index: int) -> np.ndarray:
        image = center_crop(to_image(torch.from_numpy(self._kspace[index])), self.crop)
        return (image if image.ndim == 2 else image.norm(dim=0)).numpy()
