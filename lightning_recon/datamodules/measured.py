"""Slices of measured, fully sampled k-space, made ready for training."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lightning_recon.datamodules.cache import DiskCache
from lightning_recon.errors import InputError
from lightning_recon.io.mri.fastmri import FastMriFile
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.mri.coils import CoilModel, mix
from lightning_recon.physics.mri.espirit import calibration_region
from lightning_recon.physics.mri.fourier import to_image
from lightning_recon.physics.scan import Scan, center_crop

_CALIBRATION_COLUMNS = 24
"""About what an accelerated scan has. Maps from more would be better than those that the network meets in use."""
_MAPS_VERSION = 1
"""Part of the cache's key. Raise it when the estimate of the maps changes."""
_MOST_GAPS = 0.05
"""The share of empty columns between measured ones in a fully sampled slice, for a few dropped lines."""


@dataclass(frozen=True, eq=False)
class MeasuredSlice:
    """One slice without its readout's oversampling. All columns stay, because aliasing spans the whole width.

    Attributes:
        coil_images: `(coils, H, W)`. Several coils are whitened and compressed, as for a reconstruction.
        maps: their sensitivities in the same shape, or `None` for one coil.
        columns: `(W,)`, true for the columns of k-space that were measured.
    """

    coil_images: Tensor
    maps: Tensor | None
    columns: np.ndarray

    @classmethod
    def read(cls, file: FastMriFile, index: int, cache: DiskCache) -> "MeasuredSlice":
        """Read a slice. Its coil maps are estimated only if `cache` lacks them."""
        kspace = file.coil_kspace(index)
        shape = (file.crop[0], kspace.shape[-1])
        columns = kspace.ne(0).any(dim=0).any(dim=0).numpy()
        if not columns.any():  # A blank slice has no coil maps.
            return cls(kspace.new_zeros(1, *shape), None, ~columns)
        _require_fully_sampled(file, index, columns)
        maps = None
        if len(kspace) > 1:
            key = f"coil maps {_MAPS_VERSION} of slice {index}"
            model = cache.array(file.path, key, lambda: _coil_model(kspace, columns, shape))[0]
            kspace = mix(torch.tensor(model["to_virtual"]), kspace)
            maps = torch.view_as_complex(torch.tensor(model["maps"]).float())
        return cls(center_crop(to_image(kspace), shape).clone(), maps, columns)

    @property
    def image(self) -> Tensor:
        """The true complex `(H, W)` image: the one coil's, or what the maps make of several."""
        return self.coil_images[0] if self.maps is None else (self.maps.conj() * self.coil_images).sum(dim=0)

    @property
    def nbytes(self) -> int:
        return self.coil_images.nbytes * (1 if self.maps is None else 2)

    def augmented(self, rng: np.random.Generator) -> "MeasuredSlice":
        """Return the slice mirrored at random, with another constant phase in its coils.

        It is never turned, which would swap readout and phase encoding.
        """
        axes = [axis for axis in (-2, -1) if rng.random() < 0.5]
        phase = complex(np.exp(2j * np.pi * rng.random()))

        def changed(images: Tensor) -> Tensor:
            # Mirroring the columns mirrors k-space too. Conjugation mirrors it back, so the padding stays in place.
            return phase * (images.conj_physical() if -1 in axes else images).flip(axes)

        maps = None if self.maps is None else changed(self.maps)
        return replace(self, coil_images=changed(self.coil_images), maps=maps)


def _require_fully_sampled(file: FastMriFile, index: int, columns: np.ndarray) -> None:
    measured = np.flatnonzero(columns)
    has_centre = calibration_region(torch.from_numpy(columns).expand(len(columns), -1)) is not None
    if not has_centre or len(measured) < (1 - _MOST_GAPS) * (np.ptp(measured) + 1):
        raise InputError(
            f"{file.path}: slice {index} has only {len(measured)} of its {len(columns)} columns, and training needs "
            "fully sampled k-space; move the file out of the training data"
        )


def _coil_model(kspace: Tensor, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return one record: the matrix to virtual coils, and their maps cropped to `shape`, as half-precision pairs."""
    operator = CartesianFourier(torch.from_numpy(columns).expand(kspace.shape[-2:]))
    offsets = torch.arange(len(columns)) - len(columns) // 2
    centre = (offsets >= -_CALIBRATION_COLUMNS // 2) & (offsets < _CALIBRATION_COLUMNS // 2)
    model = CoilModel.of(Scan(kspace, operator, coils=True, calibration=kspace * centre), most_sets=1)
    to_virtual = model.to_virtual.numpy(force=True)
    maps = torch.view_as_real(center_crop(model.maps[0], shape)).numpy()
    fields = [("to_virtual", np.complex64, to_virtual.shape), ("maps", np.float16, maps.shape)]
    return np.array([(to_virtual, maps)], dtype=fields)
