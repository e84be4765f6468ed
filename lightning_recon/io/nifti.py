"""NIfTI. Its axes (column, row, slice, time) are ours reversed."""

from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from lightning_recon.errors import reading
from lightning_recon.io.stack import Stack


class NiftiStack(Stack):
    kind = "NIfTI"

    def __init__(self, path: Path) -> None:
        with reading(path, self.kind):
            image: Any = nibabel.load(path)
        self._voxels = image.dataobj
        super().__init__(path, image.shape[::-1], image.affine)
        if image.header["descrip"].item() == b"HU":
            self.modality, self.hounsfield = "ct", True

    def _slice(self, index: int) -> np.ndarray:
        position = [int(i) for i in np.unravel_index(index, self.shape[:-2])]
        return np.asarray(self._voxels[:, :, *reversed(position)]).T

    def _all(self) -> np.ndarray:
        return np.asarray(self._voxels).T


def write_nifti(path: Path, images: np.ndarray, affine: np.ndarray | None, hounsfield: bool) -> None:
    # Without a geometry, columns run to the patient's left and rows to the back, as in an axial DICOM.
    image = nibabel.Nifti1Image(images.T, np.diag([-1.0, -1, 1, 1]) if affine is None else affine)
    image.header.set_xyzt_units("unknown" if affine is None else "mm")
    image.header["descrip"] = b"HU" if hounsfield else b""
    nibabel.save(image, path)
