"""PET and SPECT scans simulated from images of activity."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError, require_choice, require_positive
from lightning_recon.physics.emission.pet import Pet
from lightning_recon.physics.emission.spect import BLUR_GROWTH, Spect
from lightning_recon.physics.emission.transform import EmissionTransform
from lightning_recon.physics.intensity import AIR_HU, brightness
from lightning_recon.physics.scan import Frame, Scan
from lightning_recon.physics.simulation import (
    Images,
    ScanProtocol,
    object_width,
    pixel_side,
    require_views,
    view_angles,
)

WATER_PER_MM = {"pet": 0.0096, "spect": 0.0154}
"""Linear attenuation of water at 511 keV, and at technetium-99m's 140 keV."""
_BONE_SLOPE = {"pet": 0.5, "spect": 0.7}
"""Above 0 HU attenuation grows by about this share of the slope below, as bone stands out less than in CT."""
FIELD_OF_VIEW = 300.0
"""Millimetres across an image whose pixel size is not known."""
_BLUR_AT_FACE = 3.5
"""Millimetres. With the usual growth it gives 7.5 mm at 10 cm, as a low-energy high-resolution collimator does."""
_OUTLINE = 0.05
"""Activity above this share of a slice's brightness is inside the body."""
_ROUNDING = 0.01
"""Negative values within this share of the largest come from interpolation, and are taken as 0."""
_MOST_COUNTS = 1e12


@dataclass(frozen=True)
class EmissionProtocol(ScanProtocol):
    """A PET or SPECT protocol. Lengths are in millimetres.

    Attributes:
        emission: pet or spect.
        counts: the expected total of a slice, on average over the volume.
        arc: degrees covered; by default 180 for PET and 360 for SPECT.
        bins: by default as for CT.
        pixel: the side of a pixel; by default the frame's, or else that of a 300 mm field of view.
        radius: for SPECT, as in `Spect`.
        blur: for SPECT, as in `Spect`; by default that of a low-energy high-resolution collimator.
    """

    emission: str
    views: int
    counts: float = 1e6
    arc: float | None = None
    start: float = 0.0
    bins: int | None = None
    pixel: float | None = None
    radius: float | None = None
    blur: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        require_choice("--emission", self.emission, WATER_PER_MM)
        require_views(self.views, self.arc, self.start, self.bins)
        for name in ("counts", "pixel", "radius"):
            require_positive(name, getattr(self, name))
        if self.counts > _MOST_COUNTS:
            raise InputError(f"counts is {self.counts:g}; give at most {_MOST_COUNTS:g}")
        if self.emission == "pet" and (self.radius, self.blur) != (None, None):
            raise InputError("--radius and --blur describe a SPECT camera; leave them out for PET")

    def pixel_size(self, shape: tuple[int, ...], frame: Frame) -> float:
        if self.pixel is None and frame.affine is not None:
            return pixel_side(frame.affine)
        return self.pixel or FIELD_OF_VIEW / max(shape)

    def from_hounsfield(self, hounsfield: Tensor) -> Tensor:
        """Return the attenuation map of a CT image at this protocol's energy, by the usual bilinear scaling."""
        excess = hounsfield.clamp(min=AIR_HU) / -AIR_HU
        scaled = torch.where(excess > 0, _BONE_SLOPE[self.emission] * excess, excess)
        return WATER_PER_MM[self.emission] * (1 + scaled)

    def measure_slices(
        self, images: Images, frame: Frame, seed: int, maps: Images | None = None
    ) -> Iterator[Scan]:
        """Yield Poisson counts. `maps` are each slice's attenuation; by default water inside its outline."""
        largest = _largest_activity(images)
        shape = tuple(next(images()).shape)
        bins = self.bins or max(map(object_width, images()))
        scanner = self._scanner(shape, bins, self.pixel_size(shape, frame))

        def expected() -> Iterator[tuple[EmissionTransform, Tensor]]:
            for image, given in zip(images(), repeat(None) if maps is None else maps(), strict=False):
                activity = image.relu() / largest
                water = WATER_PER_MM[self.emission]
                operator = scanner.with_attenuation(water * outline(activity) if given is None else given)
                yield operator, operator(activity).relu().double()

        if not (total := np.mean([float(mean.sum()) for _, mean in expected()])):
            raise InputError("the detector sees none of the activity; give more --bins")
        gain, rng = self.counts / total, np.random.default_rng(seed)
        for operator, mean in expected():
            operator.sensitivity = gain / largest  # So that the image comes back in the input's units.
            counts = torch.from_numpy(rng.poisson(gain * mean.numpy()))
            yield Scan(counts, operator, frame=replace(frame, water=None), origin=self._origin(seed))

    def _scanner(self, shape: tuple[int, ...], bins: int, pixel: float) -> EmissionTransform:
        arc = self.arc or (180 if self.emission == "pet" else 360)
        angles = view_angles(self.views, arc, self.start)
        if self.emission == "pet":
            return Pet(shape, angles, bins, pixel, pixel)
        blur = self.blur or (_BLUR_AT_FACE, BLUR_GROWTH)
        return Spect(shape, angles, bins, pixel, pixel, radius=self.radius, blur=blur)


def outline(activity: Tensor) -> Tensor:
    """Return an image that is 1 inside the convex hull of a slice's activity, and 0 outside."""
    from skimage.morphology import convex_hull_image  # Slow to import.

    active = activity > _OUTLINE * brightness(activity)
    return torch.from_numpy(convex_hull_image(active.numpy())).float() if active.any() else 0 * activity


def _largest_activity(images: Images) -> float:
    """Return the largest value in a volume, and refuse one that cannot be activity."""
    low, high = math.inf, 0.0
    for image in images():
        if image.is_complex():
            raise InputError("activity is real, and these images are complex; give their magnitude")
        low, high = min(low, float(image.min())), max(high, float(image.max()))
    if low < -_ROUNDING * high:
        raise InputError(f"activity cannot be negative, and these images reach {low:.3g}; clip them at 0")
    if not high:
        raise InputError("the images are zero everywhere, so nothing is emitted; check the file")
    return high
