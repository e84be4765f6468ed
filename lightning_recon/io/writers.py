"""Writing images, results and scans. The extension picks the format."""

from pathlib import Path
from typing import Any

import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io import hdf5
from lightning_recon.io.atomic import atomic, require_writable
from lightning_recon.io.images import HDF5, NIFTI, NUMPY
from lightning_recon.io.stack import extension
from lightning_recon.physics.scan import Reconstruction, Scan

IMAGE_FORMATS = (*NUMPY, *NIFTI, *HDF5, ".png")


def require_format(path: Path, formats: tuple[str, ...] = IMAGE_FORMATS) -> None:
    if extension(path) not in formats:
        raise InputError(f"cannot tell what to write to {path}; end the name in {', '.join(formats)}")


def save(value: Reconstruction | Scan, path: str | Path, *, overwrite: bool = False) -> None:
    """Write a reconstruction in any image format, or a scan as .h5."""
    path = Path(path)
    require_writable(path, overwrite)
    if isinstance(value, Scan):
        require_format(path, HDF5)
        with atomic(path) as draft:
            hdf5.write_scan(draft, value)
    else:
        record = {"method": value.method, "settings": value.settings, "history": value.history}
        images, frame = value.image.numpy(force=True), value.frame
        write_images(path, images, frame.affine, frame.water is not None, record, value.completed)


def write_images(
    path: Path,
    images: np.ndarray,
    affine: np.ndarray | None,
    hounsfield: bool,
    record: dict[str, Any] | None = None,
    completed: Scan | None = None,
) -> None:
    """Complex images are written as magnitudes. Only HDF5 keeps the phase, the record and completed data."""
    require_format(path)
    kind = extension(path)
    real = np.abs(images) if np.iscomplexobj(images) else images
    with atomic(path) as draft:
        if kind in HDF5:
            hdf5.write_result(draft, images, affine, hounsfield, record or {}, completed)
        elif kind in NIFTI:
            from lightning_recon.io.nifti import write_nifti

            write_nifti(draft, real, affine, hounsfield)
        elif kind == ".png":
            from lightning_recon.io.png import write_preview

            write_preview(draft, real)
        else:
            with draft.open("wb") as file:
                np.save(file, real) if kind == ".npy" else np.savez(file, images=real)
