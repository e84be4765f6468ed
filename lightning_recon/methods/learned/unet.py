"""A U-Net applied to the direct reconstruction."""

from dataclasses import dataclass, replace

from torch import Tensor

from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.needs import CT_OR_MRI
from lightning_recon.methods.problem import network_modality
from lightning_recon.physics.intensity import unit_of
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.planes import along_axis


@dataclass(frozen=True)
class Unet(Method):
    """A U-Net on the FBP or zero-filled image: FBP-UNet, and the MRI paper's M2. One pass."""

    operators = replace(CT_OR_MRI, volumes=True)
    roles = ("unet",)
    footprint = Footprint(images=4, data=6, plane_bytes=80, cone=Footprint(images=3, data=2, plane_bytes=80))

    def __call__(self, scan: Scan, library: Library) -> Solution:
        return Solution(self.clean(scan.operator.unet_input(scan.data), scan, library))

    def clean(self, image: Tensor, scan: Scan, library: Library) -> Tensor:
        network, unit = library.network(self.roles[0], network_modality(image), image.device), unit_of(image)
        transpose = scan.operator.aliases_vertically()

        def clean_plane(plane: Tensor) -> Tensor:
            output = network(((plane.T if transpose else plane) / unit)[None])[0] * unit
            return output.T if transpose else output

        # A volume's slices share one unit, so that an empty one is not scaled up to look like an object.
        return clean_plane(image) if image.ndim == 2 else along_axis(clean_plane, image, 0)
