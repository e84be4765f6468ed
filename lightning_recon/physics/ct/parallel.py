"""Parallel-beam CT."""

from collections.abc import Sequence

from lightning_recon.physics.ct.transform import Angles, RayTransform, parallel_geometry


class ParallelBeam(RayTransform):
    """The Radon transform. With x to the right and y up, a point lands at x cos a + y sin a.

    Args:
        image_shape: (H, W), centred on the rotation axis.
        angles: radians, in any order and spacing.
        det_count: detector bins; by default the image's longer side.
        det_spacing: the width of a bin, in the unit of `pixel_size`.
        pixel_size: the side of a pixel. Line integrals are in its unit.
        center: the detector column on which the rotation axis lands; by default the middle.
        backend: auto, torch, avx512, avx2, portable, triton or torch-radon.
    """

    def __init__(
        self,
        image_shape: int | Sequence[int],
        angles: Angles,
        det_count: int | None = None,
        det_spacing: float = 1.0,
        pixel_size: float = 1.0,
        center: float | None = None,
        *,
        backend: str = "auto",
    ) -> None:
        geometry = parallel_geometry(image_shape, angles, det_count, det_spacing, pixel_size, center)
        arguments = {
            "det_spacing": float(det_spacing),
            "pixel_size": float(pixel_size),
            "center": geometry.center,
        }
        super().__init__(geometry, backend, arguments)
