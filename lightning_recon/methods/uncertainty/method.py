"""Any method, with an interval for each pixel of its result."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from lightning_recon.errors import InputError
from lightning_recon.methods.analytic.direct import Fbp, ZeroFilled
from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.emission.mlem import Mlem
from lightning_recon.methods.learned.cascade import Cascade
from lightning_recon.methods.needs import EMISSION
from lightning_recon.methods.problem import network_modality
from lightning_recon.methods.table import name_of
from lightning_recon.methods.uncertainty.interval import shipped_model
from lightning_recon.methods.uncertainty.replicas import Evidence, gather_evidence
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library


def require_uncertainty(method: Method) -> None:
    """Refuse a method whose errors its replicas would not show."""
    if isinstance(method, Fbp | ZeroFilled):
        cause = "its streaks or aliasing would be taken for the object"
    elif isinstance(method, Mlem):
        cause = "the intervals are not calibrated for counts"
    elif type(method).over is not Method.over:
        cause = "it needs more than one slice's measurements"
    else:
        return
    raise InputError(
        f"{name_of(method)} gives no uncertainty, because {cause}; use auto or another method, or leave it out"
    )


def evidence_on(solution: Solution, method: Method, scan: Scan, library: Library) -> Evidence:
    """Return what replicas show about the solution that `method` gave for `scan`."""
    noise = getattr(method, "noise", None)
    # Replicas repeat the choice that `auto` made, and not its trials, which can cost several reconstructions.
    if solution.estimates.get("picked") == "cascade" and scan.operator.kspace_trajectory() is None:
        method = Cascade(noise)
    return gather_evidence(scan, solution, lambda replica: method.solve_slice(replica, library), noise)


@dataclass(frozen=True)
class WithUncertainty(Method):
    """Runs `method`, and gives each solution its `uncertainty`. The image is the one that `method` gives alone."""

    takes_coils = True
    method: Method

    def __post_init__(self) -> None:
        require_uncertainty(self.method)

    def __call__(self, scan: Scan, library: Library) -> Solution:
        if EMISSION.lack(scan.operator) is None:
            raise InputError(
                "the intervals are calibrated for CT and MRI, not PET or SPECT; leave out uncertainty"
            )
        solution = self.method.solve_slice(scan, library)
        evidence = evidence_on(solution, self.method, scan, library)
        model = shipped_model(network_modality(solution.image), solution.image.device)
        return replace(solution, uncertainty=model.half_width(evidence) * evidence.brightness)

    def _workers(self, scan: Scan, slices: int) -> int:
        return self.method._workers(scan, slices)

    def attempt(self, scan: Scan, solve: Callable[[Scan], Solution]) -> Solution:
        solution = super().attempt(scan, solve)
        if solution.uncertainty is None:  # An empty slice, which has no noise either.
            return replace(solution, uncertainty=torch.zeros_like(solution.image.real))
        return solution
