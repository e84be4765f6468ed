"""Sinograms from any reader, with the geometry that the file and the user give, as a stream of scans."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from lightning_recon.errors import InputError
from lightning_recon.io.ct.angles import parse_angles
from lightning_recon.io.limits import require_plausible
from lightning_recon.io.stack import Stack
from lightning_recon.physics.ct.fan import FanBeam
from lightning_recon.physics.ct.parallel import ParallelBeam
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.physics.scan import Frame, Scan
from lightning_recon.physics.stream import ScanStream
from lightning_recon.preparation.hints import Hints

log = logging.getLogger(__name__)
CT_HINTS = ("angles", "size", "center", "fan", "rings")


@dataclass(frozen=True)
class Sinograms:
    """Attributes:
    shape: `(views, bins)` or `(slices, views, bins)`.
    slices: yields each slice's line integrals and, if counts are known, its weights.
    typical: gives one sinogram to find the axis in.
    angles: radians, or text as for `--angles`.
    pixel_size: in millimetres. With it, images are attenuation per millimetre.
    fan: distances from the axis to the source and the detector, and the width of a bin, in pixels.
    """

    path: Path
    shape: tuple[int, ...]
    slices: Callable[[], Iterator[tuple[np.ndarray, np.ndarray | None]]]
    typical: Callable[[], np.ndarray]
    angles: np.ndarray | str | None = None
    center: str | None = None
    pixel_size: float | None = None
    fan: tuple[float, float, float] | None = None

    @classmethod
    def bare(cls, stack: Stack) -> "Sinograms":
        # Reading it all once finds a NaN or a cut-off end before any slice is reconstructed.
        mean = sum(stack, np.zeros(stack.shape[-2:])) / len(stack)
        return cls(stack.path, stack.shape, lambda: ((one, None) for one in stack), lambda: mean)

    def scans(self, hints: Hints) -> ScanStream:
        if len(self.shape) > 3 or min(self.shape[-2:]) < 2:
            raise InputError(
                f"{self.path} has shape {self.shape}; give (views, bins) or (slices, views, bins)"
            )
        center, bins = self.center if hints.center is None else hints.center, self.shape[-1]
        if center == "auto":
            from lightning_recon.preparation.ct.axis import find_center

            center = find_center(self.typical(), self._beam(hints, None).geometry)
            log.info("the rotation axis is at column %.2f", center)
        if isinstance(center, str) or (center is not None and not 0 <= center <= bins - 1):
            raise InputError(
                f"center is {center}, off the detector; give auto or a column from 0 to {bins - 1}"
            )
        beam, size = self._beam(hints, center), self.pixel_size
        frame = Frame() if size is None else Frame(np.diag([-size, -size, size, 1]))
        origin = {"file": self.path.name} | ({} if center is None else {"center": round(center, 2)})

        def slices() -> Iterator[Scan]:
            for sinogram, weights in self.slices():
                if hints.rings:
                    from lightning_recon.preparation.ct.counts import remove_stripes

                    sinogram = remove_stripes(sinogram)
                known = None if weights is None else torch.from_numpy(weights)
                yield Scan(torch.from_numpy(sinogram), beam, weights=known, frame=frame, origin=origin)

        return ScanStream(self.shape[:-2], slices)

    def _beam(self, hints: Hints, center: float | None) -> RayTransform:
        views, bins = self.shape[-2:]
        angles = self.angles if hints.angles is None else hints.angles
        if angles is None:
            raise InputError(
                f"{self.path} has no angles; give them in degrees, such as --angles 0:180, or "
                "`simulate` if it is an image"
            )
        radians = parse_angles(angles, views) if isinstance(angles, str) else angles
        if len(radians) != views:
            remedy = "give one angle a view"
            if len(radians) in self.shape:
                remedy = "the count matches another axis, so transpose the array to (..., views, bins)"
            raise InputError(f"there are {len(radians)} angles, but {self.path} has {views} views; {remedy}")
        shape, pixel = bins if hints.size is None else hints.size, self.pixel_size or 1.0
        require_plausible(Path("--size"), tuple(np.broadcast_to(shape, 2).tolist()))
        if (fan := self.fan if hints.fan is None else (*hints.fan, 1.0)) is None:
            return ParallelBeam(shape, radians, bins, pixel, pixel, center)
        return FanBeam(shape, radians, bins, fan[0] * pixel, fan[1] * pixel, fan[2] * pixel, pixel, center)
