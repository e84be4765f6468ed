"""The textbook inverses."""

from dataclasses import dataclass
from typing import cast

from torch import Tensor

from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.needs import ANY_CT_RAYS, MRI_DATA
from lightning_recon.physics.ct.fbp import require_filter
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.physics.mri.coils import root_sum_of_squares
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library


@dataclass(frozen=True)
class Fbp(Method):
    """Filtered back-projection, which for a cone beam is FDK."""

    operators = ANY_CT_RAYS
    footprint = Footprint(images=3, data=3, cone=Footprint(images=2, data=2))
    filter: str = "ramp"
    cutoff: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_filter(self.filter, self.cutoff)

    def __call__(self, scan: Scan, library: Library) -> Solution:
        return Solution(cast(RayTransform, scan.operator).fbp(scan.data, self.filter, self.cutoff))


@dataclass(frozen=True)
class ZeroFilled(Method):
    """The inverse Fourier transform, with zeros where not sampled. Root sum of squares over coils."""

    operators = MRI_DATA
    takes_coils = True
    footprint = Footprint(images=3, data=4)

    def __call__(self, scan: Scan, library: Library) -> Solution:
        return Solution(direct_image(scan))


def direct_image(scan: Scan) -> Tensor:
    """Return the operator's direct inverse, as a root sum of squares if there are coils."""
    image = scan.operator.direct(scan.data)
    return root_sum_of_squares(image).to(image.dtype) if scan.coils else image
