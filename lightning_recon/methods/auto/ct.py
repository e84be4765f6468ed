"""How `auto` reconstructs a CT slice: by the cascade, with total variation as its check.

The geometry decides how the cascade runs, so a volume's slices need no trial runs.
"""

from dataclasses import replace

import numpy as np
from torch import Tensor

from lightning_recon.methods.auto.choice import held_out_scores, solution_with_reason, tv_if_far_better
from lightning_recon.methods.auto.flatness import is_piecewise_flat
from lightning_recon.methods.base import Solution
from lightning_recon.methods.holdout import Holdout
from lightning_recon.methods.learned.cascade import run_cascade
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import TOLERANCE, Tv, rough_tv
from lightning_recon.networks.base import Network
from lightning_recon.networks.cascade import CT_RECIPE
from lightning_recon.pretrained.library import Library

_DOUBTFUL_MISFIT = 1.5
"""Held-out views are consulted if the network's residual is this many times both the noise and its start's residual."""
_NOISE_BEYOND_TV = 0.3
"""From this relative noise on, the network is well ahead of TV on flat objects too."""
_UNDECIDED = (0.1, 1.1)
"""As `Holdout.best_share` goes through this range, the cascade's share of the result rises from none to all.

On random phantoms the views overrated it by about 0.1.
"""
_TRIAL_TV_ITERATIONS = 8


def reconstruct_slice(problem: Problem, library: Library) -> Solution:
    """Return the cascade's image. Where there is cause for doubt, held-out views decide between it and TV's."""
    network = library.network("cascade", problem.network_modality, problem.start.device)
    image, misfits = run_cascade(problem, network)
    history = {"misfit_over_noise": misfits}
    cascade = solution_with_reason(image, problem, "cascade", "it fits the measurements", history=history)
    misfit = cascade.estimates["misfit"]
    # Measured scans have errors beside their noise, which the cascade's start cannot fit either.
    expected = problem.noise * max([1.0, *misfits[:1]])
    if (fallback := tv_if_far_better(problem, misfit, expected)) is not None:
        return fallback
    if (
        not _is_doubtful(image, misfit / expected, problem, network)
        or (holdout := Holdout.of(problem)) is None
    ):
        return cascade
    checks = _held_out_checks(holdout, network)
    share = float(np.interp(checks["cascade_share"], _UNDECIDED, (0, 1)))
    picked, reason = "cascade", "it predicts held-out data better than tv"
    if share < 1:
        tv = Tv(tolerance=TOLERANCE).solve_problem(replace(problem, start=image), library)
        image = tv.image.lerp(image, share)
        picked, reason = "cascade + tv", "their blend predicts held-out data best"
    if share == 0:
        picked, reason = "tv", "it predicts held-out data better than the network"
    return solution_with_reason(image, problem, picked, reason, checks, history)


def _is_doubtful(image: Tensor, excess: float, problem: Problem, network: Network) -> bool:
    """Return whether TV might do better, and held-out views can tell."""
    if network.config["recipe"] != CT_RECIPE:  # Such weights hardly know wedges and dense scans.
        return True
    if problem.operator.lacks_wedge():  # Views between measured ones say little about the missing directions.
        return False
    if excess > _DOUBTFUL_MISFIT:
        return True
    return problem.relative_noise < _NOISE_BEYOND_TV and is_piecewise_flat(image, "ct")


def _held_out_checks(holdout: Holdout, network: Network) -> dict[str, float]:
    """Run the cascade and then TV on the kept views only, and score both on the rest."""
    trial = run_cascade(holdout.kept, network)[0]
    tv = rough_tv(replace(holdout.kept, start=trial), _TRIAL_TV_ITERATIONS, nonnegative=True)
    return held_out_scores(holdout, "cascade", trial, tv)
