"""A cycleGAN's generator applied to the FBP of a low-dose scan."""

from dataclasses import dataclass

from lightning_recon.methods.base import Solution
from lightning_recon.methods.learned.unet import Unet
from lightning_recon.methods.needs import CT_DATA
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library


@dataclass(frozen=True)
class CycleGan(Unet):
    """Gives a low-dose FBP the noise of a routine dose. You train it, on unpaired images of both."""

    operators = CT_DATA
    roles = ("cyclegan",)

    def __call__(self, scan: Scan, library: Library) -> Solution:
        return Solution(self.clean(scan.operator.direct(scan.data), scan, library))
