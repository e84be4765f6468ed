"""The default method: it picks another for each slice, checks it against the measurements, and says why."""

from dataclasses import dataclass, replace

from lightning_recon.methods.auto.checked_denoiser import checked_denoiser
from lightning_recon.methods.auto.choice import solution_with_reason, tv_with_reason
from lightning_recon.methods.auto.ct import reconstruct_slice
from lightning_recon.methods.auto.emission import reconstruct_counts
from lightning_recon.methods.auto.kspace import reconstruct_kspace
from lightning_recon.methods.auto.non_cartesian import reconstruct_shots
from lightning_recon.methods.auto.volume import VOLUME_FOOTPRINT, reconstruct_volume
from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.learned.automap import Automap
from lightning_recon.methods.learned.cascade import Cascade
from lightning_recon.methods.learned.cyclegan import CycleGan
from lightning_recon.methods.learned.plug_and_play import PnpAdmm
from lightning_recon.methods.learned.unet import Unet
from lightning_recon.methods.learned.unrolled import Unrolled
from lightning_recon.methods.needs import CONE_RAYS, EMISSION
from lightning_recon.methods.problem import Problem
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library


@dataclass(frozen=True)
class Auto(Method):
    """Picks a method for each slice, checks it against the measurements, and says why.

    Attributes:
        noise: standard deviation of a sample.
        keep_noise: for MRI, leave the image the noise of a fully sampled scan. By default unless faint or strong.
    """

    roles = ("cascade", "denoiser")
    takes_coils = side_by_side = True
    footprint = replace(Cascade.footprint, cone=VOLUME_FOOTPRINT)
    noise: float | None = None
    keep_noise: bool | None = None

    def resolve(self, library: Library) -> Method:
        """Return the method that the user's weights are for, or this one if they are a cascade's or there are none."""
        if library.intended_role in Unrolled.roles:
            return Unrolled(noise=self.noise).resolve(library)
        methods = {
            "denoiser": PnpAdmm(noise=self.noise),
            "unet": Unet(),
            "automap": Automap(),
            "cyclegan": CycleGan(),
        }
        return methods.get(library.intended_role, self)

    def network_roles(self, operator: Operator) -> tuple[str, ...]:
        if EMISSION.lack(operator) is None:
            return ()
        return ("denoiser",) if Cascade.operators.lack(operator) else ("cascade",)

    def __call__(self, scan: Scan, library: Library) -> Solution:
        operator = scan.operator
        if (mask := operator.kspace_mask()) is not None:
            return reconstruct_kspace(scan, mask, self.noise, self.keep_noise, library)
        if operator.kspace_trajectory() is not None:
            return reconstruct_shots(scan, self.noise, self.keep_noise, library)
        if EMISSION.lack(operator) is None:
            return reconstruct_counts(scan, self.noise)
        problem = Problem.of(scan, self.noise)
        if reason := operator.suits_direct_inverse(problem.noise, problem.brightness):
            return solution_with_reason(operator.direct(scan.data), problem, "fbp", reason)
        if CONE_RAYS.lack(operator) is None:
            return reconstruct_volume(problem, library, self.noise is not None)
        if Cascade.operators.lack(operator):
            return checked_denoiser(problem, library)
        if not (problem.start.is_complex() or problem.looks_nonnegative):
            return tv_with_reason(
                problem, "the object has negative values, unlike the network's training data"
            )
        return reconstruct_slice(problem, library)
