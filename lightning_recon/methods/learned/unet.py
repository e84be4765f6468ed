"""A U-Net applied to the direct reconstruction."""

from dataclasses import dataclass

from torch import Tensor

from lightning_recon.methods.base import Method, Solution
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.physics.intensity import unit_of
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library


def network_input(scan: Scan) -> Tensor:
    """What the U-Net sees, in training as in use."""
    if isinstance(scan.operator, RayTransform):
        return scan.operator.fbp(scan.data, "hann")
    return scan.operator.direct(scan.data)


@dataclass(frozen=True)
class Unet(Method):
    """A U-Net on the FBP or zero-filled image: FBP-UNet, and the MRI paper's M2. One pass."""

    roles = ("unet",)

    def __call__(self, scan: Scan, library: Library) -> Solution:
        return Solution(self.clean(network_input(scan), scan, library))

    def clean(self, image: Tensor, scan: Scan, library: Library) -> Tensor:
        network, unit = library.network("unet", scan.operator.modality, image.device), unit_of(image)
        # Training masks leave out columns, so the aliasing must run along the rows.
        turn = isinstance(scan.operator, CartesianFourier) and scan.operator.skips_rows
        output = network(((image.T if turn else image) / unit)[None])[0] * unit
        return output.T if turn else output
