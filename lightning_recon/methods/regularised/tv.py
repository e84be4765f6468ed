"""Total variation."""

from collections import deque
from dataclasses import dataclass, replace

from torch import Tensor

from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.iterative import Iterative, Outcome
from lightning_recon.methods.prior_weights import GENERAL_TV_LAW
from lightning_recon.methods.problem import Problem
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.constraints import constrained
from lightning_recon.priors.tv import TotalVariation
from lightning_recon.solvers.admm import admm, admm_iterates
from lightning_recon.solvers.least_squares import Prox


@dataclass(frozen=True)
class Defaults:
    """Fitted on training images.

    Attributes:
        weight: factor and power in the law of the prior's weight.
        threshold: what one proximal step removes, over the brightness. It sets the speed, not the solution.
    """

    weight: tuple[float, float]
    threshold: float


DEFAULTS = {
    "ct": Defaults((2.8, 1.4), 0.04),
    "mri": Defaults((1.3, 1.2), 0.03),
    "image": Defaults(GENERAL_TV_LAW, 0.03),
}
_NON_CARTESIAN_THRESHOLD = 0.075
"""The `threshold` for radial and spiral scans, whose gaps are wide. Fitted on training images too."""
TOLERANCE, _WEDGE_TOLERANCE = 1e-3, 2e-4
"""The relative change to stop at. A wedge fills by a slow, steady drift, which the usual one would cut short."""
_CT_VOLUME_SHARE = 0.5
"""A factor on the weight for a CT volume, because a voxel has more neighbours than a pixel.

Fitted on a training patient's volume and on random ellipsoids.
"""
_MOST_ITERATIONS = 200
_RELAXATION = 1.7
"""Over-relaxation, within the 1.5 to 1.8 that Boyd et al. (2011) advise."""
_SHARPENING_STEPS, _SHARPENING_LENGTH = 25, 5
"""The steps of `sharpen_edges`, and how many times longer than usual each is."""


def tv_weight(problem: Problem) -> float:
    """Return the default weight of total variation for this problem."""
    return problem.prior_weight(*DEFAULTS[problem.modality].weight) * share_in_volume(problem)


def share_in_volume(problem: Problem) -> float:
    """Return what an edge penalty's weight, as fitted on CT slices, is multiplied by for a CT volume."""
    return _CT_VOLUME_SHARE if problem.modality == "ct" and problem.start.ndim == 3 else 1.0


def admm_penalty(problem: Problem, weight: float) -> float:
    """Return the ADMM penalty at which an l1 prior of this weight converges quickly."""
    has_shots = problem.operator.kspace_trajectory() is not None
    threshold = _NON_CARTESIAN_THRESHOLD if has_shots else DEFAULTS[problem.modality].threshold
    return weight / (threshold * problem.brightness)


def solve_tv(
    problem: Problem, prox: Prox, weight: float, iterations: int | None, tolerance: float | None
) -> Outcome:
    """Run ADMM with the proximal map of a total variation of this weight."""
    if tolerance is None:
        tolerance = _WEDGE_TOLERANCE if problem.operator.lacks_wedge() else TOLERANCE
    penalties = [admm_penalty(problem, weight)] * (iterations or _MOST_ITERATIONS)
    image, history = admm(problem.term, prox, problem.start, penalties, tolerance, relaxation=_RELAXATION)
    return image, history, {"weight": weight, "tolerance": tolerance}


def rough_tv(
    problem: Problem, iterations: int, nonnegative: bool, length: float = 1, cg_steps: int = 2
) -> Tensor:
    """Return `Tv`'s image after a few iterations, without reading anything back from the device.

    Steps of a greater `length` fill a wedge sooner, if more `cg_steps` make them exact enough.
    """
    weight = tv_weight(problem)
    prox, penalties = (
        TotalVariation(weight, nonnegative),
        [admm_penalty(problem, weight) / length] * iterations,
    )
    iterates = admm_iterates(problem.term, prox, problem.start, penalties, cg_steps, _RELAXATION)
    return deque(iterates, maxlen=1)[0][1]


def sharpen_edges(problem: Problem, image: Tensor, nonnegative: bool) -> Tensor:
    """Take a few long TV steps, which turn the soft edges of a filled-in wedge into ones that fit the data."""
    weight = tv_weight(problem)
    penalties = [admm_penalty(problem, weight) / _SHARPENING_LENGTH] * _SHARPENING_STEPS
    prox = TotalVariation(weight, nonnegative)
    return admm(problem.term, prox, image, penalties, relaxation=_RELAXATION)[0]


@dataclass(frozen=True)
class Tv(Iterative):
    """Total variation, by preconditioned ADMM. Needs no training."""

    footprint = replace(Iterative.footprint, cone=Footprint(images=7, data=4))
    tolerance: float | None = None

    def _solve(self, problem: Problem, nonnegative: bool, library: Library) -> Outcome:
        weight = self.strength * (self.weight or tv_weight(problem))
        prox = TotalVariation(weight, nonnegative)
        real = problem.start.is_complex() and (self.real or nonnegative)
        return solve_tv(problem, constrained(prox, real, False), weight, self.iterations, self.tolerance)
