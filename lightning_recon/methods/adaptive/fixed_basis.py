"""Haar wavelets on patches that are rearranged to suit the image: section V-A of the review."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

from lightning_recon.errors import require_between
from lightning_recon.methods.adaptive.patchwise import DEFAULTS, Defaults, Patchwise
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.problem import Problem
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.block_matching import LARGEST_GROUP, GroupSparsity
from lightning_recon.priors.directional import MOST_ANGLES, Reordered, line_orders
from lightning_recon.priors.group_models import HaarGroups
from lightning_recon.priors.patches import PatchSparsity, haar
from lightning_recon.priors.transforms import Shrinkage, hard_threshold, soft_threshold
from lightning_recon.solvers.least_squares import Prox

_MRI = replace(DEFAULTS["mri"], thresholds=(0.9, 0.06), iterations=40)
_DEFAULTS = DEFAULTS | {"mri": _MRI, "image": _MRI}
"""Fitted on training images. A higher first threshold clears aliasing in fewer iterations."""
_SOFT_SHARE = 0.3
"""A soft threshold over the hard one, since it shrinks every coefficient. Fitted on training images too."""


@dataclass(frozen=True)
class FixedBasis(Patchwise):
    """A patch method whose basis is not learned.

    Attributes:
        patch_size: by default 8.
        penalty: `l1` is the papers' and thresholds softly. `l0` thresholds hard, and is sharper.
    """

    default_side: ClassVar[int] = 8
    penalty: Literal["l0", "l1"] = "l0"

    @property
    def _shrink(self) -> Shrinkage:
        return hard_threshold if self.penalty == "l0" else soft_threshold

    def _defaults(self, modality: str) -> Defaults:
        return _DEFAULTS[modality].scaled(1.0 if self.penalty == "l0" else _SOFT_SHARE)


@dataclass(frozen=True)
class Pbdw(FixedBasis):
    """Patch-based directional wavelets: Haar wavelets along each patch's edges. Needs no training.

    Attributes:
        directions: how many a patch chooses from, over a half turn.
    """

    footprint = Footprint(images=16, data=5, plane_bytes=400)
    directions: int = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("directions", self.directions, 1, MOST_ANGLES)

    def _prior(self, problem: Problem, library: Library, weight: float) -> tuple[Prox, int]:
        wavelets = haar(self.side**2).to(problem.start.device)
        model = Reordered(wavelets, line_orders(self.side, self.directions), self._shrink)
        return PatchSparsity(model, self.side, weight, problem.brightness), self.side


@dataclass(frozen=True)
class Pano(FixedBasis):
    """The patch-based nonlocal operator: 3-D Haar wavelets on groups of similar patches. Needs no training.

    Attributes:
        group_size: the patches in a group.
    """

    footprint = Footprint(images=16, data=5, plane_bytes=1300)
    group_size: int = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("group_size", self.group_size, 2, LARGEST_GROUP)

    def _prior(self, problem: Problem, library: Library, weight: float) -> tuple[Prox, int]:
        model = HaarGroups(self.side, self.group_size, self._shrink, problem.start.device)
        return GroupSparsity(model, self.side, weight, problem.brightness, self.group_size), self.side
