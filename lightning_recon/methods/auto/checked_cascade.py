"""The cascade, checked on held-out data, with total variation to fall back on."""

from dataclasses import replace

import numpy as np

from lightning_recon.methods.auto.choice import solution_with_reason, tv_with_reason
from lightning_recon.methods.base import Solution
from lightning_recon.methods.holdout import Holdout
from lightning_recon.methods.learned.cascade import DEFAULTS, MIRRORS, start_cascade, start_from_tv
from lightning_recon.methods.learned.unrolling import Unrolling
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import Tv
from lightning_recon.networks.base import Network
from lightning_recon.pretrained.library import Library

_TV_STEPS_FROM_CASCADE = 25
_LEAST_FINAL_STAGES = 2
_WORST_MISFIT = 3.0
"""The most that the network's residual may be, over both the noise and TV's residual."""
_BLEND_RANGE = (0.25, 0.75)
"""The network's share of a blend, from the lower end of the undecided range to the upper."""


def checked_cascade(problem: Problem, library: Library) -> Solution:
    """Return the cascade's image, TV's or a blend, by how well each predicts held-out data."""
    network = library.network("cascade", problem.network_modality, problem.start.device)
    defaults, share, allowed_misfit, checks = DEFAULTS[problem.modality], 1.0, problem.noise, {}
    low, high = defaults.trusted_shares

    if (holdout := Holdout.of(problem)) is None:
        unrolling = start_cascade(problem, network)
        reason = "it fits the measurements, which are too few to hold any out"
    else:
        unrolling, reason = Unrolling(problem, network), "it predicts held-out data better than tv"
        trial, tv = _run_trial(holdout.kept, network, library)
        share = holdout.best_share(trial.image, tv.image)
        allowed_misfit = max(allowed_misfit, tv.estimates["misfit"])
        checks = {
            "held_out_cascade": holdout.held.misfit(trial.image),
            "held_out_tv": holdout.held.misfit(tv.image),
            "cascade_share": share,
        }
        if problem.operator.lacks_wedge():  # There TV is slow, so it goes on from the trial.
            problem = replace(problem, start=tv.image)
        if share < low:
            return tv_with_reason(problem, "it predicts held-out data better than the network", checks)
        if defaults.starts_from_tv:  # Going on from the trial spares a second run of TV.
            unrolling.take_over(trial)

    unrolling.run(max(_LEAST_FINAL_STAGES, network.config["stages"] - unrolling.stage), MIRRORS)
    history = {"misfit_over_noise": unrolling.misfits}
    image = unrolling.image
    solution = solution_with_reason(image, problem, "cascade", reason, checks, history)
    if not solution.estimates["misfit"] <= _WORST_MISFIT * allowed_misfit:
        fallback = tv_with_reason(problem, "the network's image does not fit the measurements", checks)
        if not solution.estimates["misfit"] <= _WORST_MISFIT * fallback.estimates["misfit"]:
            return fallback
    if share >= high:
        return solution
    reason = "they predict held-out data about equally well"
    network_share = float(np.interp(share, (low, high), _BLEND_RANGE))
    blend = tv_with_reason(problem, reason, checks).image.lerp(image, network_share)
    return solution_with_reason(blend, problem, "cascade + tv", reason, checks, history)


def _run_trial(kept: Problem, network: Network, library: Library) -> tuple[Unrolling, Solution]:
    """Run TV and the cascade on the kept data only, and return both for scoring."""
    defaults = DEFAULTS[kept.modality]
    if defaults.starts_from_tv:
        trial, tv = start_from_tv(kept, network)
        trial.run(defaults.trial_stages)
        return trial, tv
    trial = Unrolling(kept, network)
    trial.run(defaults.trial_stages)
    # TV is slow to clear aliasing by itself, so it begins from the network's image.
    return trial, Tv(iterations=_TV_STEPS_FROM_CASCADE).solve_problem(
        replace(kept, start=trial.image), library
    )
