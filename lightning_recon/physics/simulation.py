"""Measurements simulated from images."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError, require_positive
from lightning_recon.physics.ct.fan import FanBeam
from lightning_recon.physics.ct.parallel import ParallelBeam
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.mri.masks import sampling_mask
from lightning_recon.physics.mri.simulated_coils import random_coil_maps
from lightning_recon.physics.noise import add_gaussian, add_poisson
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.scan import Frame, Scan
from lightning_recon.physics.stream import ScanStream

_THICKEST_RAY = 6.0
"""The line integral through about 30 cm of water."""


Images = Callable[[], Iterator[Tensor]]
"""Yields a volume's slices, as often as it is called."""


@dataclass(frozen=True)
class ScanProtocol(ABC):
    @abstractmethod
    def measure_slices(self, images: Images, frame: Frame, seed: int) -> Iterator[Scan]: ...

    def measure(self, images: Tensor, frame: Frame, seed: int) -> Scan:
        slices = images.reshape(-1, *images.shape[-2:])
        scans = list(self.measure_slices(lambda: iter(slices), frame, seed))
        return ScanStream(tuple(images.shape[:-2]), lambda: iter(scans)).read()

    def _origin(self, seed: int | tuple[int, ...]) -> dict[str, object]:
        given = {
            name: value for name, value in asdict(self).items() if value is not None and value is not False
        }
        return {"simulated": given | {"seed": seed if isinstance(seed, int) else "the file's name"}}


@dataclass(frozen=True)
class CtProtocol(ScanProtocol):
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
        require_views(self.views, self.arc, self.start, self.bins)
        for name in ("photons", "attenuation"):
            require_positive(name, getattr(self, name))
        if self.photons is not None and self.photons > 1e15:
            raise InputError(f"photons is {self.photons:g}; give at most 1e15, or none for noise-free data")

    def _operator(self, shape: tuple[int, int], width: int, pixel_size: float) -> RayTransform:
        arc = self.arc or (360 if self.fan else 180)
        angles = view_angles(self.views, arc, self.start)
        if self.fan is None:
            return ParallelBeam(shape, angles, self.bins or width, pixel_size, pixel_size)
        source, detector = self.fan
        require_positive("the source distance", source)
        # Bins are one pixel apart at the axis, and the fan's edges touch the object's circle.
        bins = self.bins or math.ceil(width / math.sqrt(max(1 - (width / 2 / source) ** 2, 0.01)))
        spacing = pixel_size * (source + detector) / source
        return FanBeam(shape, angles, bins, source * pixel_size, detector * pixel_size, spacing, pixel_size)

    def measure_slices(self, images: Images, frame: Frame, seed: int) -> Iterator[Scan]:
        first, physical = next(images()), frame.water is not None
        if first.is_complex():
            raise InputError("CT needs real images, and these are complex; simulate MRI from them")
        pixel_size = pixel_side(frame.affine) if physical and frame.affine is not None else 1.0
        operator = self._operator(
            (first.shape[0], first.shape[1]), max(map(object_width, images())), pixel_size
        )
        scale = self._noise_scale(frame, lambda: max(float(operator(image).max()) for image in images()))
        rng = np.random.default_rng(seed)
        for image in images():
            yield self._noisy_scan(operator(image), operator, scale, frame, rng, seed)

    def _noise_scale(self, frame: Frame, thickest: Callable[[], float]) -> float:
        """Return the attenuation across one unit of the line integrals, whose largest `thickest` finds."""
        if self.photons is None or self.attenuation is not None or frame.water is not None:
            return self.attenuation or 1.0
        return _THICKEST_RAY / (thickest() or 1)

    def _noisy_scan(
        self,
        data: Tensor,
        operator: Operator,
        scale: float,
        frame: Frame,
        rng: np.random.Generator,
        seed: int,
    ) -> Scan:
        weights = None
        if self.photons is not None:
            data, counts = add_poisson(data * scale, self.photons, rng)
            data, weights = data / scale, counts / self.photons
        data = data if self.snr is None else add_gaussian(data, self.snr, rng)
        return Scan(data, operator, weights=weights, frame=frame, origin=self._origin(seed))


class KSpaceProtocol(ScanProtocol):
    """An MRI protocol. It makes the full Cartesian k-space of each coil, and takes its samples from that."""

    coils: int

    @abstractmethod
    def undersample(self, scans: Iterable[Scan], seed: int | tuple[int, ...]) -> Iterator[Scan]: ...

    def measure_slices(self, images: Images, frame: Frame, seed: int) -> Iterator[Scan]:
        full = CartesianFourier(torch.ones(next(images()).shape))
        maps = 1 if self.coils == 1 else self.coil_maps(full.image_shape, seed)
        scans = (Scan(full(maps * image), full, frame=frame, coils=self.coils > 1) for image in images())
        return self.undersample(scans, seed)

    def coil_maps(self, shape: tuple[int, ...], seed: int) -> Tensor:
        return random_coil_maps(shape, self.coils, np.random.default_rng([seed, self.coils]))


@dataclass(frozen=True)
class MriProtocol(KSpaceProtocol):
    """A Cartesian protocol; see `sampling_mask`. A volume has one mask, or with `dynamic` each frame.

    With `partial_fourier`, only that share of the columns, from the last, can be sampled. Several `coils`
    are those of a random array.
    """

    acceleration: float
    mask: str = "random"
    center_fraction: float | None = None
    snr: float | None = None
    dynamic: bool = False
    partial_fourier: float | None = None
    coils: int = 1

    def sampled(self, shape: tuple[int, ...], seed: int | tuple[int, ...], frame: int = 0) -> Tensor:
        if frame:
            seed = (*((seed,) if isinstance(seed, int) else seed), frame)
        sides = shape[-2], shape[-1]
        mask = sampling_mask(sides, self.acceleration, self.mask, self.center_fraction, seed, frame)
        if self.partial_fourier is not None:
            mask[:, : round((1 - self.partial_fourier) * shape[-1])] = False
        return torch.from_numpy(mask)

    def undersample(self, scans: Iterable[Scan], seed: int | tuple[int, ...]) -> Iterator[Scan]:
        """Keep a part of measured k-space, of one coil or several."""
        rng, drawn = np.random.default_rng(seed), None
        for frame, scan in enumerate(scans):
            if (measured := scan.operator.kspace_mask()) is None:
                raise InputError("only Cartesian k-space can be undersampled; give that, or images")
            if drawn is None or self.dynamic:
                drawn = self.sampled(scan.data.shape, seed, frame)
            mask = measured & drawn
            operator, data = scan.operator.with_mask(mask), scan.data * mask
            data = data if self.snr is None else add_gaussian(data, self.snr, rng, mask)
            coil_noise = scan.coil_noise if self.snr is None else None  # A noise scan lacks the added noise.
            origin = scan.origin | self._origin(seed)
            yield replace(scan, data=data, operator=operator, origin=origin, coil_noise=coil_noise)


def require_views(views: int, arc: float | None, start: float, bins: int | None) -> None:
    """Check the settings that all protocols of sinograms have."""
    for name, value in (("views", views), ("arc", arc), ("bins", bins)):
        require_positive(name, value)
    if max(views, bins or 0) > 16384 or not math.isfinite(start):
        raise InputError("views and bins go up to 16384, and start must be finite; give smaller values")


def view_angles(views: int, arc: float, start: float) -> np.ndarray:
    """Return the radians of views that are evenly spread over `arc` degrees, from `start` degrees."""
    return np.deg2rad(start % 360 + arc * np.arange(views) / views)


def pixel_side(affine: np.ndarray) -> float:
    """Return the millimetres from one column of an image to the next."""
    return float(np.linalg.norm(affine[:3, 0]))


def object_width(images: Tensor) -> int:
    """Return the width of a detector that sees all of the object: the image's side, or else its diagonal."""
    height, width = images.shape[-2:]
    rows, columns = (torch.arange(n) - (n - 1) / 2 for n in (height, width))
    outside = torch.hypot(rows[:, None], columns) > max(height, width) / 2 + 1
    return math.ceil(math.hypot(height, width)) + 1 if images[..., outside].any() else max(height, width)
