"""Measurements simulated from images."""

import math
from dataclasses import asdict, dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError, require_positive
from lightning_recon.physics.ct.fan import FanBeam
from lightning_recon.physics.ct.parallel import ParallelBeam
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.mri.masks import sampling_mask
from lightning_recon.physics.noise import add_gaussian, add_poisson
from lightning_recon.physics.scan import Frame, Scan

_THICKEST_RAY = 6.0
"""The line integral through about 30 cm of water."""


@dataclass(frozen=True)
class CtAcquisition:
    """A CT protocol.

    Attributes:
        arc: degrees covered; by default 180, or 360 for a fan beam.
        bins: by default the image's width if the object lies in the inscribed circle, else its diagonal.
        fan: distances from the axis to the source and to the detector, in pixels.
        snr: input SNR in dB of white Gaussian noise, exact for each slice.
        photons: photons a ray, for Poisson noise.
        attenuation: attenuation across one pixel of value 1, for Poisson noise on images that are not
            in HU. By default the thickest ray of the volume has a line integral of 6.
    """

    views: int
    arc: float | None = None
    start: float = 0.0
    bins: int | None = None
    fan: tuple[float, float] | None = None
    snr: float | None = None
    photons: float | None = None
    attenuation: float | None = None

    def __post_init__(self) -> None:
        for name in ("views", "arc", "bins", "photons", "attenuation"):
            require_positive(name, getattr(self, name))
        if self.photons is not None and self.photons > 1e15:
            raise InputError(f"photons is {self.photons:g}; give at most 1e15, or none for noise-free data")

    def operator(self, images: Tensor, pixel_size: float = 1.0) -> RayTransform:
        shape = (images.shape[-2], images.shape[-1])
        arc = self.arc or (360 if self.fan else 180)
        angles = np.deg2rad(self.start + arc * np.arange(self.views) / self.views)
        width = _object_width(images)
        if self.fan is None:
            return ParallelBeam(shape, angles, self.bins or width, pixel_size, pixel_size)
        source, detector = self.fan
        require_positive("the source distance", source)
        # Bins are one pixel apart at the axis, and the fan's edges touch the object's circle.
        bins = self.bins or math.ceil(width / math.sqrt(max(1 - (width / 2 / source) ** 2, 0.01)))
        spacing = pixel_size * (source + detector) / source
        return FanBeam(shape, angles, bins, source * pixel_size, detector * pixel_size, spacing, pixel_size)

    def measure(self, images: Tensor, frame: Frame, seed: int) -> Scan:
        if images.is_complex():
            raise InputError("CT needs real images, and these are complex; simulate MRI from them")
        physical = frame.water is not None
        pixel_size = np.linalg.norm(frame.affine[:3, 0]) if physical and frame.affine is not None else 1.0
        operator = self.operator(images, float(pixel_size))
        rng = np.random.default_rng(seed)
        data, weights = operator(images), None
        if self.photons is not None:
            scale = self.attenuation or (1 if physical else _THICKEST_RAY / (float(data.max()) or 1))
            data, counts = add_poisson(data * scale, self.photons, rng)
            data, weights = data / scale, counts / self.photons
        data = _with_white_noise(data, self.snr, rng)
        return Scan(data, operator, weights=weights, frame=frame, origin=_origin(self, seed))


@dataclass(frozen=True)
class MriAcquisition:
    """A single-coil Cartesian protocol with one mask a volume; see `sampling_mask`."""

    acceleration: float
    mask: str = "random"
    center_fraction: float | None = None
    snr: float | None = None

    def sampled(self, shape: tuple[int, ...], seed: int | tuple[int, ...]) -> Tensor:
        mask = sampling_mask((shape[-2], shape[-1]), self.acceleration, self.mask, self.center_fraction, seed)
        return torch.from_numpy(mask)

    def measure(self, images: Tensor, frame: Frame, seed: int) -> Scan:
        operator = CartesianFourier(self.sampled(images.shape, seed))
        data = _with_white_noise(operator(images), self.snr, np.random.default_rng(seed), operator.mask)
        return Scan(data, operator, frame=frame, origin=_origin(self, seed))


Acquisition = CtAcquisition | MriAcquisition


def _origin(acquisition: Acquisition, seed: int) -> dict[str, object]:
    given = {name: value for name, value in asdict(acquisition).items() if value is not None}
    return {"simulated": given | {"seed": seed}}


def _object_width(images: Tensor) -> int:
    height, width = images.shape[-2:]
    rows, columns = (torch.arange(n) - (n - 1) / 2 for n in (height, width))
    outside = torch.hypot(rows[:, None], columns) > max(height, width) / 2 + 1
    return math.ceil(math.hypot(height, width)) + 1 if images[..., outside].any() else max(height, width)


def _with_white_noise(
    data: Tensor, snr: float | None, rng: np.random.Generator, mask: Tensor | None = None
) -> Tensor:
    if snr is None:
        return data
    slices = data.reshape(-1, *data.shape[-2:])
    return torch.stack([add_gaussian(one, snr, rng, mask) for one in slices]).view(data.shape)
