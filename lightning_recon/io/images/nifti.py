"""NIfTI. Its axes (column, row, slice, time) are ours reversed."""

import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.openers import ImageOpener

from lightning_recon.errors import reading
from lightning_recon.io.extensions import extension
from lightning_recon.io.images.tilt import is_tilted, right_angled
from lightning_recon.io.limits import BEST_COMPRESSION, require_stored
from lightning_recon.io.output import Output
from lightning_recon.io.stack import Stack

_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}
_DATA_OFFSET = 352
"""The header's 348 bytes, and 4 that say it has no extension."""
log = logging.getLogger(__name__)


class NiftiStack(Stack):
    """A NIfTI volume, scaled by its slope and intercept, with its affine map in millimetres."""

    kind = "NIfTI"

    def __init__(self, path: Path) -> None:
        with reading(path, self.kind):
            image: Any = nibabel.load(path)
            scale = _MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)
        self._voxels = voxels = image.dataobj
        super().__init__(path, image.shape[::-1], np.diag([scale, scale, scale, 1]) @ image.affine)
        room = path.stat().st_size * (BEST_COMPRESSION if extension(path) == ".nii.gz" else 1)
        require_stored(path, voxels.offset + math.prod(image.shape) * voxels.dtype.itemsize, room)
        if image.header["descrip"].item() == b"HU":
            self.modality, self.hounsfield, self.declares_images = "ct", True, True
        if extension(path) == ".nii.gz":
            self.access = "planes in order"

    def stored_plane(self, index: int) -> np.ndarray:
        position = [int(i) for i in np.unravel_index(index, self.shape[:-2])]
        return np.asarray(self._voxels[:, :, *reversed(position)]).T

    def stored_planes(self) -> Iterator[np.ndarray]:
        voxels, (height, width) = self._voxels, self.shape[-2:]
        with ImageOpener(str(self.path)) as file:
            file.seek(voxels.offset)
            for _ in range(len(self)):
                stored = np.frombuffer(file.read(height * width * voxels.dtype.itemsize), voxels.dtype)
                yield stored.reshape(height, width) * float(voxels.slope) + float(voxels.inter)


def write_nifti(path: Path, output: Output) -> None:
    """Write float32 slices. The description field says "HU" if they are."""
    header: Any = nibabel.Nifti1Header(endianness="<")
    header.set_data_shape(output.shape[::-1])
    header.set_data_dtype(np.float32)
    header.set_data_offset(_DATA_OFFSET)
    # The qform cannot hold a tilted gantry's shear. Were it marked as valid, ITK would misplace the slices.
    tilted = is_tilted(output)
    header.set_qform(right_angled(output.placement), int(not tilted))
    header.set_sform(output.placement, 1)
    header.set_xyzt_units("unknown" if output.affine is None else "mm")
    header["descrip"] = b"HU" if output.hounsfield else b""
    with ImageOpener(str(path), "wb") as file:
        header.write_to(file)
        for image in output.real_images():
            file.write(image.tobytes())
    if tilted:
        log.warning(
            "the slices are sheared, as by a tilted gantry, and ITK-based tools will not open this NIfTI; "
            "`lightning-recon convert` with --untilt resamples it to a right-angled grid"
        )
