"""Fan-beam CT with a flat detector."""

import math
from collections.abc import Sequence
from dataclasses import replace

from lightning_recon.errors import InputError
from lightning_recon.physics.ct.transform import Angles, RayTransform, parallel_geometry


class FanBeam(RayTransform):
    """Rays from a point source to a flat detector. At angle 0 the source is below the image.

    Args:
        image_shape: (H, W), centred on the rotation axis.
        angles: radians, in any order and spacing. FBP is exact from 180 degrees plus the fan angle.
        det_count: detector bins.
        src_dist: from the axis to the source, in the unit of `pixel_size`.
        det_dist: from the axis to the detector; by default `src_dist`.
        det_spacing: the width of a bin on the detector.
        pixel_size: the side of a pixel. Line integrals are in its unit.
        center: the detector column that faces the source; by default the middle.
        src_offset: how far source and detector together are moved sideways, towards higher bins.
        backend: as for `ParallelBeam`.
    """

    def __init__(
        self,
        image_shape: int | Sequence[int],
        angles: Angles,
        det_count: int,
        src_dist: float,
        det_dist: float | None = None,
        det_spacing: float = 1.0,
        pixel_size: float = 1.0,
        center: float | None = None,
        src_offset: float = 0.0,
        *,
        backend: str = "auto",
    ) -> None:
        det_dist = src_dist if det_dist is None else det_dist
        flat = parallel_geometry(image_shape, angles, det_count, det_spacing, pixel_size, center)
        least = (math.hypot(*flat.image_shape) / 2 + 2) * pixel_size
        if not least <= src_dist < math.inf:
            raise InputError(
                f"a source at {src_dist:g} passes through the image; give a distance above {least:g}"
            )
        if not (0 <= det_dist < math.inf and abs(src_offset) < src_dist):
            raise InputError("det_dist must be 0 or more, and src_offset smaller than src_dist")
        geometry = replace(
            flat,
            spacing=float(flat.spacing * src_dist / (src_dist + det_dist)),
            curvature=float(pixel_size / src_dist),
            shift=float(src_offset / pixel_size),
        )
        lengths = {
            "src_dist": src_dist,
            "det_dist": det_dist,
            "det_spacing": det_spacing,
            "pixel_size": pixel_size,
            "center": flat.center,
            "src_offset": src_offset,
        }
        super().__init__(geometry, backend, {name: float(value) for name, value in lengths.items()})
