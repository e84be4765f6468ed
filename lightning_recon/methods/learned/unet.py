"""A U-Net applied to the direct reconstruction."""

from dataclasses import dataclass

from torch import Tensor

from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.needs import CT_OR_MRI
from lightning_recon.methods.problem import network_modality
from lightning_recon.physics.intensity import unit_of
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library


@dataclass(frozen=True)
class Unet(Method):
    """A U-Net on the FBP or zero-filled image: FBP-UNet, and the MRI paper's M2. One pass."""

    operators = CT_OR_MRI
    roles = ("unet",)
    footprint = Footprint(images=4, data=6, plane_bytes=80)

    def __call__(self, scan: Scan, library: Library) -> Solution:
        return Solution(self.clean(scan.operator.unet_input(scan.data), scan, library))

    def clean(self, image: Tensor, scan: Scan, library: Library) -> Tensor:
        network, unit = library.network("unet", network_modality(image), image.device), unit_of(image)
        transpose = scan.operator.aliases_vertically()
        output = network(((image.T if transpose else image) / unit)[None])[0] * unit
        return output.T if transpose else output
