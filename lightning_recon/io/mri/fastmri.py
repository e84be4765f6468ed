"""fastMRI HDF5: k-space, with its mask, header and target images."""

from pathlib import Path

import h5py
import numpy as np
import torch

from lightning_recon.errors import InputError, reading
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.containers.hdf5 import has_entry, lazy_dataset
from lightning_recon.io.limits import require_holdable, stored_shape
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
        if file["kspace"].dtype.kind != "c":
            raise InputError(f"{path}: kspace must be complex (slices, H, W) or (slices, coils, H, W)")
        xml = file["ismrmrd_header"][()] if "ismrmrd_header" in file else "<empty/>"
        header, target = IsmrmrdHeader(xml if isinstance(xml, str) else bytes(xml)), target_name(path)
        shown = file[target].shape[-2:] if target else header.matrix("reconSpace")
        return Acquisition(
            path,
            kspace,
            axes=_AXES.get(kspace.ndim),
            holds="kspace",
            mask=_mask(path, file["mask"]) if "mask" in file else None,
            acquired_columns=header.acquired_columns(kspace.shape[-1]),
            crop=_crop_within(shown, kspace.shape) if shown else None,
            affine=header.affine(),
        )


def target_name(path: Path) -> str | None:
    """Return the name of the reference images that go with the file's k-space, if it has them."""
    with reading(path, _KIND), h5py.File(path) as file:
        name = "reconstruction_esc" if file["kspace"].ndim == 3 else "reconstruction_rss"
        return name if name in file else None


def _mask(path: Path, dataset: h5py.Dataset) -> np.ndarray:
    require_holdable(path, stored_shape(path, dataset) if dataset.ndim > 1 else dataset.shape)
    return np.asarray(dataset) != 0


def _crop_within(wanted: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, int]:
    """Return fastMRI's crop: the wanted one, or a square of the image's width if that is narrower."""
    height, width = wanted if wanted[1] <= shape[-1] else (shape[-1], shape[-1])
    return min(height, shape[-2]), width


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
        self.crop = acquisition.crop or (shape[-2], shape[-1])
        super().__init__(path, (shape[0], *self.crop), acquisition.affine, "mri")

    def coil_kspace(self, index: int) -> torch.Tensor:
        """Return a slice's `(coils, H, W)` k-space, with zeros in the columns that the header calls padding."""
        with reading(self.path, self.kind), h5py.File(self.path) as file:
            kspace = file["kspace"][index].astype(np.complex64, copy=False)
        if self._acquired_columns is not None:
            kspace[..., ~self._acquired_columns] = 0
        if not np.isfinite(kspace).all():
            raise InputError(f"{self.path}: slice {index} holds NaN or infinity; repair or remove the file")
        return torch.from_numpy(kspace.reshape(-1, *kspace.shape[-2:]))

    def stored_plane(self, index: int) -> np.ndarray:
        with h5py.File(self.path) as file:
            image = center_crop(to_image(torch.from_numpy(file["kspace"][index])), self.crop)
        return (image if image.ndim == 2 else image.norm(dim=0)).numpy()
