"""The default method."""

from dataclasses import dataclass

from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.plug_and_play import PnpAdmm
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library


@dataclass(frozen=True)
class Auto(Method):
    """The best method for the scan, which is pnp-admm."""

    noise: float | None = None

    def resolve(self, scan: Scan) -> Method:
        return PnpAdmm(noise=self.noise)

    def __call__(self, scan: Scan, library: Library) -> Solution:
        return self.resolve(scan)(scan, library)
