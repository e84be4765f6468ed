"""The default method: the cascade, checked against the measurements, with total variation to fall back on."""

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from lightning_recon.methods.analytic.direct import direct_image
from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.holdout import Holdout
from lightning_recon.methods.learned.cascade import MIRRORS, begin
from lightning_recon.methods.learned.plug_and_play import PnpAdmm
from lightning_recon.methods.learned.unet import Unet
from lightning_recon.methods.learned.unrolling import Unrolling
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.sparse import Tv
from lightning_recon.networks.base import Network
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.mri.coils import calibrated
from lightning_recon.physics.mri.sense import Sense
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library

_SHARES = {"ct": (0.45, 0.85), "mri": (0.3, 0.6)}
"""Below the first best share of the network's image TV is used, and above the second the cascade."""
TRIAL_STAGES = {"ct": 2, "mri": 8}
_MRI_TV_ITERATIONS = 25
_WORST_MISFIT = 3.0


@dataclass(frozen=True)
class Auto(Method):
    """Picks a method for each slice, checks it against the measurements, and says why.

    Attributes:
        noise: standard deviation of a sample.
    """

    roles = ("cascade",)
    takes_coils = True
    noise: float | None = None

    def resolve(self, library: Library) -> Method:
        """Whoever names a trained network wants it used."""
        return {"denoiser": PnpAdmm(noise=self.noise), "unet": Unet()}.get(library.given_role, self)

    def __call__(self, scan: Scan, library: Library) -> Solution:
        if isinstance(scan.operator, CartesianFourier) and scan.operator.is_complete:
            return Solution(
                direct_image(scan), {"picked": "zero-filled", "reason": "k-space is fully sampled"}
            )
        if scan.coils:
            sensed = calibrated(scan)
            assert isinstance(sensed.operator, Sense)
            solution = self(sensed, library)
            return replace(solution, image=sensed.operator.restored(solution.image, sensed.data))
        problem, operator = Problem.of(scan, self.noise), scan.operator
        if isinstance(operator, RayTransform) and _needs_no_prior(operator, problem):
            return _told(operator.direct(scan.data), problem, "fbp", "the views are dense and clean")
        if problem.modality == "ct" and not problem.looks_nonnegative:
            return _by_tv(
                problem, library, "the object has negative values, unlike the network's training data"
            )
        return _checked_cascade(problem, library)


def _needs_no_prior(beam: RayTransform, problem: Problem) -> bool:
    g, views = beam.geometry, len(beam.angles)
    fbp_noise = problem.noise * math.pi / (math.sqrt(12 * views) * g.spacing * g.pixel_size)
    return views >= 1000 and fbp_noise < 0.03 * problem.brightness and beam.is_complete


def _checked_cascade(problem: Problem, library: Library) -> Solution:
    network = library.network("cascade", problem.modality, problem.start.device)
    stages, nonnegative = network.config["stages"], problem.looks_nonnegative
    unrolling, share, allowed, checks = Unrolling(problem, nonnegative), 1.0, problem.noise, {}
    low, high = _SHARES[problem.modality]
    reason = "there are too few data to hold any out, and it fits those there are"

    if (holdout := Holdout.of(problem)) is not None:
        trial, rival = _trial(holdout.kept, network, nonnegative, library)
        share, allowed = holdout.best_share(trial.image, rival.image), max(allowed, rival.estimates["misfit"])
        checks = {
            "held_out_cascade": holdout.held.misfit(trial.image),
            "held_out_tv": holdout.held.misfit(rival.image),
            "cascade_share": share,
        }
        if problem.lacks_wedge:  # There TV is slow, so it goes on from the trial.
            problem = replace(problem, start=rival.image)
        if share < low:
            return _by_tv(problem, library, "it predicts held-out data better than the network", checks)
        reason = "it predicts held-out data better than tv"
        if problem.modality == "ct":  # Going on from the trial is what keeps CT within its time.
            unrolling.take_over(trial)
    else:
        unrolling = begin(problem)

    unrolling.run(network, max(2, stages - unrolling.stage), MIRRORS)
    history = {"misfit_over_noise": unrolling.misfits}
    solution = _told(unrolling.image, problem, "cascade", reason, checks, history)
    if not solution.estimates["misfit"] <= _WORST_MISFIT * allowed:
        return _by_tv(problem, library, "the network's image does not fit the measurements", checks)
    if share < high:
        blend = (
            Tv(tolerance=1e-3)
            .solve_problem(problem, library)
            .image.lerp(unrolling.image, 0.25 + 0.5 * (share - low) / (high - low))
        )
        return _told(
            blend, problem, "cascade + tv", "they predict held-out data about equally well", checks, history
        )
    return solution


def _trial(
    kept: Problem, network: Network, nonnegative: bool, library: Library
) -> tuple[Unrolling, Solution]:
    """Both rivals without the held-out data. The one that is slow to start begins from the other's image."""
    if kept.modality == "ct":
        rival = Tv().solve_problem(kept, library)
        trial = Unrolling(kept, nonnegative, rival.image)
        trial.run(network, TRIAL_STAGES["ct"])
        return trial, rival
    trial = Unrolling(kept, nonnegative)
    trial.run(network, TRIAL_STAGES["mri"])
    return trial, Tv(iterations=_MRI_TV_ITERATIONS).solve_problem(replace(kept, start=trial.image), library)


def _by_tv(
    problem: Problem, library: Library, reason: str, checks: dict[str, float] | None = None
) -> Solution:
    solution = Tv(tolerance=1e-3 if checks else None).solve_problem(problem, library)
    return _told(solution.image, problem, "tv", reason, solution.estimates | (checks or {}), solution.history)


def _told(
    image: Tensor,
    problem: Problem,
    picked: str,
    reason: str,
    more: dict[str, Any] | None = None,
    history: dict[str, list[float]] | None = None,
) -> Solution:
    estimates = {
        "picked": picked,
        "reason": reason,
        "noise": problem.noise,
        "misfit": problem.term.misfit(image),
    }
    return Solution(image, estimates | (more or {}), history or {})
