"""Cone-beam measurements simulated from a volume."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from lightning_recon.errors import InputError, require_positive
from lightning_recon.physics.ct.cone.beam import ConeBeam
from lightning_recon.physics.scan import Frame, Scan
from lightning_recon.physics.simulation import CtProtocol, Images, object_width, pixel_side, view_angles

_LARGEST_DETECTOR = 2
"""The most that the detector's sides may be at the axis, as a multiple of the object's.

A source that nearly touches the volume would need an endless detector.
"""


@dataclass(frozen=True)
class ConeProtocol(CtProtocol):
    """A circular orbit, over 360 degrees by default. The detector covers the object, and voxels count as cubes.

    Attributes:
        cone: distances from the axis to the source and to the detector: in millimetres with `pixel`, else in voxels.
        pixel: the side of a detector pixel in millimetres; by default that of a voxel, as seen from the source.
    """

    cone: tuple[float, float] = (0.0, 0.0)
    pixel: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("the source distance", self.cone[0])
        require_positive("pixel", self.pixel)
        if self.fan is not None:
            raise InputError("--fan does not go with --cone; leave it out")

    def measure_slices(self, images: Images, frame: Frame, seed: int) -> Iterator[Scan]:
        """Yield the one scan of all the slices."""
        volume = torch.stack(list(images()))
        if volume.is_complex():
            raise InputError("CT needs real images, and these are complex; simulate MRI from them")
        operator = self._cone_beam(volume, frame)
        data = operator(volume)
        scale = self._noise_scale(frame, lambda: float(data.max()))
        yield self._noisy_scan(data, operator, scale, frame, np.random.default_rng(seed), seed)

    def _cone_beam(self, volume: torch.Tensor, frame: Frame) -> ConeBeam:
        millimetres = None if frame.affine is None else pixel_side(frame.affine)
        if self.pixel is not None and millimetres is None:
            raise InputError("the images have no voxel size; leave out --pixel, and give --cone in voxels")
        source, detector = np.divide(self.cone, millimetres if self.pixel and millimetres else 1.0)
        magnification = max(source + detector, source) / source
        spacing = self.pixel / millimetres if self.pixel and millimetres else magnification
        depth, radius = len(volume), object_width(volume.any(dim=0)) / 2
        nearest = max(1 - radius / source, 1 / _LARGEST_DETECTOR)
        width = 2 * radius / math.sqrt(max(1 - (radius / source) ** 2, 1 / _LARGEST_DETECTOR**2))
        rows, bins = (math.ceil(side * magnification / spacing) for side in (depth / nearest, width))
        angles = view_angles(self.views, self.arc or 360, self.start)
        # As for a fan beam, images in HU need lengths in millimetres.
        voxel = millimetres if frame.water is not None and millimetres else 1.0
        lengths = (voxel * length for length in (source, detector, spacing, 1.0))
        return ConeBeam(volume.shape, angles, (rows, self.bins or bins), *lengths)
