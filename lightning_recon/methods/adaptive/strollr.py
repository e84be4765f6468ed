"""Low rank and a learned transform on groups of similar patches: the review's equations 19 and 20."""

from dataclasses import dataclass, replace

from lightning_recon.errors import require_between
from lightning_recon.methods.adaptive.patchwise import DEFAULTS, Defaults, Patchwise
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.problem import Problem
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.block_matching import LARGEST_GROUP, GroupSparsity
from lightning_recon.priors.group_models import LowRankAndSparse
from lightning_recon.solvers.least_squares import Prox

_MRI = replace(DEFAULTS["mri"], weight=1.5, thresholds=(1.2, 0.06), noise_factor=0.35)
_DEFAULTS = {
    "ct": replace(DEFAULTS["ct"], weight=0.95, thresholds=(0.15, 0.075), noise_factor=0.26),
    "mri": _MRI,
    "image": _MRI,
}
"""Fitted on training images."""


@dataclass(frozen=True)
class Strollr(Patchwise):
    """STROLLR: groups of similar patches have low rank, and a learned 3-D transform. Needs no training.

    Attributes:
        group_size: the patches in a group, equation 19's L.
    """

    footprint = Footprint(images=16, data=5, plane_bytes=900)
    group_size: int = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("group_size", self.group_size, 2, LARGEST_GROUP)

    def _defaults(self, modality: str) -> Defaults:
        return _DEFAULTS[modality]

    def _prior(self, problem: Problem, library: Library, weight: float) -> tuple[Prox, int]:
        model = LowRankAndSparse(self.side, self.group_size, problem.start.device)
        return GroupSparsity(model, self.side, weight, problem.brightness, self.group_size), self.side
