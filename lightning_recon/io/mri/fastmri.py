"""fastMRI HDF5: k-space, targets and submissions."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import torch

from lightning_recon.errors import InputError, reading
from lightning_recon.io.limits import require_holdable, stored_shape
from lightning_recon.io.stack import Stack, as_single
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.mri.fourier import to_image
from lightning_recon.physics.scan import Frame, Scan, center_crop
from lightning_recon.physics.simulation import MriProtocol
from lightning_recon.physics.stream import ScanStream

_NAMESPACE = {"": "http://www.ismrm.org/ISMRMRD"}


class FastMriFile(Stack):
    """One volume. As a stack it is the cropped image of its k-space: complex for one coil, RSS for several.

    Attributes:
        target: the name of the reference dataset, if the file has one.
        own_mask: `(W,)`, if the file's k-space is already undersampled.
        acquired: `(W,)`, false in the padded columns.
    """

    kind = "fastMRI"

    def __init__(self, path: Path) -> None:
        with reading(path, self.kind), h5py.File(path) as file:
            self.kspace_shape = shape = stored_shape(path, file["kspace"])
            require_holdable(path, shape[1:])
            if len(shape) not in (3, 4) or file["kspace"].dtype.kind != "c":
                raise InputError(f"{path}: kspace must be complex (slices, H, W) or (slices, coils, H, W)")
            name = "reconstruction_esc" if len(shape) == 3 else "reconstruction_rss"
            self.target = name if name in file else None
            self.own_mask = np.asarray(file["mask"]).reshape(shape[-1]) != 0 if "mask" in file else None
            self.patient = str(file.attrs.get("patient_id", path.stem))
            header = file["ismrmrd_header"][()] if "ismrmrd_header" in file else b"<empty/>"
            encoding = ElementTree.fromstring(bytes(header) if not isinstance(header, str) else header)
            self.acquired, affine = _acquired_columns(encoding, shape[-1]), _affine(encoding)
            crop = file[name].shape[-2:] if self.target else _matrix(encoding, "reconSpace") or shape[-2:]
        if shape[-1] < crop[1]:
            crop = (shape[-1], shape[-1])
        self.crop = (min(crop[0], shape[-2]), crop[1])
        super().__init__(path, (shape[0], *self.crop), affine, "mri")

    def _slice(self, index: int) -> np.ndarray:
        with h5py.File(self.path) as file:
            image = center_crop(to_image(torch.from_numpy(file["kspace"][index])), self.crop)
        return (image if image.ndim == 2 else image.norm(dim=0)).numpy()

    def scans(self, protocol: MriProtocol | None = None, seed: int | None = None) -> ScanStream:
        """The measured k-space. `protocol` undersamples it, unless the file has its own mask.

        As in fastMRI, the file's name seeds that mask, unless `seed` is given.
        """

        def each() -> Iterator[torch.Tensor]:
            with reading(self.path, self.kind), h5py.File(self.path) as file:
                for kspace in file["kspace"]:
                    yield torch.from_numpy(as_single(self.path, kspace))

        columns = np.zeros_like(self.acquired)
        for kspace in each():
            columns |= (kspace != 0).flatten(0, -2).any(dim=0).numpy()
        columns &= self.acquired if self.own_mask is None else self.acquired & self.own_mask
        operator = CartesianFourier(np.tile(columns, (self.kspace_shape[-2], 1)))
        frame, origin = Frame(self.affine, crop=self.crop), {"file": self.path.name}

        def slices() -> Iterator[Scan]:
            scans = (
                Scan(k * operator.mask, operator, frame=frame, origin=origin, coils=k.ndim == 3)
                for k in each()
            )
            if protocol is None or self.own_mask is not None:
                return scans
            return protocol.undersample(scans, tuple(map(ord, self.path.name)) if seed is None else seed)

        return ScanStream(self.shape[:1], slices)


def _affine(header: ElementTree.Element) -> np.ndarray | None:
    """The spacing alone: the files do not say how the patient lay."""
    sides = [
        header.findtext(f"encoding/reconSpace/fieldOfView_mm/{axis}", None, _NAMESPACE) for axis in "xyz"
    ]
    if (matrix := _matrix(header, "reconSpace")) is None or not all(float(side or 0) > 0 for side in sides):
        return None
    height, width, thickness = (float(side or 0) for side in sides)
    return np.diag([-width / matrix[1], -height / matrix[0], thickness, 1])


def _integers(header: ElementTree.Element, parent: str, names: tuple[str, str]) -> tuple[int, int] | None:
    first, second = (header.findtext(f"encoding/{parent}/{name}", None, _NAMESPACE) for name in names)
    return (int(first), int(second)) if first and second else None


def _matrix(header: ElementTree.Element, space: str) -> tuple[int, int] | None:
    return _integers(header, f"{space}/matrixSize", ("x", "y"))


def _acquired_columns(header: ElementTree.Element, width: int) -> np.ndarray:
    encoded = _matrix(header, "encodedSpace")
    limits = _integers(header, "encodingLimits/kspace_encoding_step_1", ("center", "maximum"))
    if encoded is None or limits is None:
        return np.ones(width, dtype=bool)
    steps = np.arange(width) - (encoded[1] // 2 - limits[0])
    return (steps >= 0) & (steps <= limits[1])
