"""How a method's peak memory grows with the scan. `python -m benchmarks.memory` measures the factors."""

import math
from dataclasses import dataclass

from lightning_recon.methods.needs import CONE_RAYS
from lightning_recon.physics.scan import Scan


@dataclass(frozen=True)
class Sizes:
    """What a method's memory depends on.

    Attributes:
        image_shape: (H, W), or (D, H, W) for an operator of whole volumes.
        samples: the number of values in one image's data, over all coils.
        value_bytes: 4 for real values, and 8 for complex ones.
        slices: how many such images the scan has.
        is_cone: whether the operator is a `ConeBeam`.
    """

    image_shape: tuple[int, ...]
    samples: int
    value_bytes: int = 4
    slices: int = 1
    is_cone: bool = False

    @classmethod
    def of(cls, scan: Scan, slices: int = 1) -> "Sizes":
        """Return the sizes of a volume of that many slices like `scan`."""
        shape, is_cone = tuple(scan.operator.image_shape), CONE_RAYS.lack(scan.operator) is None
        return cls(shape, scan.data.numel(), scan.data.element_size(), slices, is_cone)


@dataclass(frozen=True)
class Footprint:
    """Arrays that a method holds at its peak. The factors are rounded down, so that what fits is not refused.

    Attributes:
        images: copies of the image.
        data: copies of its data.
        plane_bytes: more bytes for each pixel of one plane: a network's activations, or patches.
        all_slices: whether it holds all that for every slice at once.
        cone: the footprint on a cone beam, if it differs.
    """

    images: float
    data: float
    plane_bytes: float = 0
    all_slices: bool = False
    cone: "Footprint | None" = None

    def size(self, sizes: Sizes) -> float:
        """Return the bytes that it comes to."""
        if sizes.is_cone and self.cone is not None:
            return self.cone.size(sizes)
        values = self.images * math.prod(sizes.image_shape) + self.data * sizes.samples
        one = values * sizes.value_bytes + self.plane_bytes * math.prod(sizes.image_shape[-2:])
        return one * sizes.slices if self.all_slices else one
