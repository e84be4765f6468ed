"""A cone beam's volume: total variation in 3-D, then the denoiser, both as far as held-out views bear them out.

A whole volume takes too long to solve twice, so the trials run on the few slices that some detector rows see.
"""

import math
from dataclasses import replace
from typing import cast

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.methods.auto.choice import solution_with_reason, tv_with_reason
from lightning_recon.methods.base import Solution
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.holdout import Holdout
from lightning_recon.methods.learned.plug_and_play import PnpAdmm
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import DEFAULTS, solve_tv, tv_weight
from lightning_recon.physics.ct.cone.beam import ConeBeam
from lightning_recon.physics.ct.cone.geometry import clipped
from lightning_recon.physics.ct.cone_scan import slices_crossed, with_rows, with_slices
from lightning_recon.physics.linear_algebra import inner
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.tv import TotalVariation
from lightning_recon.solvers.history import History
from lightning_recon.solvers.least_squares import LeastSquares

VOLUME_FOOTPRINT = Footprint(images=7, data=4, plane_bytes=64)
_TRIAL_ROWS = 16
"""The detector rows that the trials run on."""
_FAINT_ROWS = 0.5
"""Rows that see less than this share of what the fullest ones see are no fair sample of the object."""
_SHARED_ITERATIONS, _TRIAL_ITERATIONS = 12, 8
"""The trials share their first iterations, and then each has its own."""
_ITERATIONS, _WEDGE_ITERATIONS, _TOLERANCE = 20, 60, 2e-3
"""The final TV's iterations, without and with a missing wedge, and its tolerance without one."""
_SOONER_POWER = 0.4
"""A larger weight converges sooner, so the iterations are divided by its strength to this power."""
_STRENGTH_STEP, _MOST_STEPS = 2.0, 2
"""TV's weight is tried in steps of that factor, and at most that many steps from its default. The trial is too short
and too thin to show what a still larger weight erases, such as the faint walls inside a printed part."""
_LEAST_SHARE = 0.3
"""The denoiser runs only from this `Holdout.best_share`. It doubles the time, and below that gains next to nothing."""
_MOST_SHARE = 0.7
"""The denoiser's largest share of the result, near which the best blends of training volumes lie.

The trial overrates the denoiser, because its TV is cut short.
"""


def reconstruct_volume(problem: Problem, library: Library, is_noise_given: bool) -> Solution:
    """Return TV's image of a `ConeBeam`'s problem, blended with the denoiser's if that predicts better."""
    if (trial := Holdout.of(_trial_problem(problem))) is None:
        return tv_with_reason(problem, "there are too few views to hold any out")
    nonnegative = problem.looks_nonnegative
    strength, image = _best_strength(trial, nonnegative, 0 if is_noise_given else _MOST_STEPS)
    # A scintillator blurs the noise, which then looks weaker than it is. So the denoiser follows the trial too.
    noise = problem.noise * strength ** (1 / DEFAULTS["ct"].weight[1])
    polished = PnpAdmm().polish(replace(trial.kept, noise=noise), image, nonnegative, library)
    share = trial.best_share(polished, image)

    tuned = replace(problem, noise=noise)
    iterations = _WEDGE_ITERATIONS if problem.operator.lacks_wedge() else _iterations(strength)
    image, history = _tv(tuned, 1.0, nonnegative, iterations)
    picked, reason = "tv", "it predicts held-out views better than the network"
    if share >= _LEAST_SHARE:
        picked, reason = "tv + pnp-admm", "the network's steps after tv predict held-out views better"
        image.lerp_(PnpAdmm().polish(tuned, image, nonnegative, library), min(share, _MOST_SHARE))
    estimates = {
        "strength": strength,
        "weight": tv_weight(tuned),
        "denoiser_share": share,
        "nonnegative": nonnegative,
    }
    return solution_with_reason(image, problem, picked, reason, estimates, dict(history.series))


def _iterations(strength: float) -> int:
    """Return the final TV's iterations for this multiple of its default weight."""
    return round(_ITERATIONS / max(1.0, strength) ** _SOONER_POWER)


def _trial_problem(problem: Problem) -> Problem:
    """Return the problem of a few rows that see the object, as near to the orbit's plane as there are any."""
    term, cone = problem.term, cast(ConeBeam, problem.operator)
    g, count = cone.geometry, min(_TRIAL_ROWS, cone.geometry.rows)
    seen = F.avg_pool1d(term.data.mean(dim=(0, 2)).abs()[None], count, 1)[0].numpy(force=True)
    firsts = np.flatnonzero(seen >= _FAINT_ROWS * seen.max())
    first = int(firsts[np.abs(firsts + (count - 1) / 2 - g.center_row).argmin()])
    part = with_rows(cone, range(first, first + count))
    part = with_slices(part, clipped(slices_crossed(part), g.slices))
    data, weights = (
        None if one is None else one[:, first : first + count] for one in (term.data, term.weights)
    )
    return replace(problem, term=LeastSquares(part, cast(Tensor, data), weights, term.spectrum))


def _tv(problem: Problem, strength: float, nonnegative: bool, iterations: int) -> tuple[Tensor, History]:
    weight = strength * tv_weight(problem)
    tolerance = None if problem.operator.lacks_wedge() else _TOLERANCE
    return solve_tv(problem, TotalVariation(weight, nonnegative), weight, iterations, tolerance)[:2]


def _best_strength(trial: Holdout, nonnegative: bool, most_steps: int) -> tuple[float, Tensor]:
    """Return the multiple of TV's default weight that predicts the held-out views best, and the best image tried."""
    images: dict[int, Tensor] = {}
    errors: dict[int, float] = {}
    # A larger weight converges sooner, so from a poor start it would win even where it smooths too much.
    started = replace(trial.kept, start=_tv(trial.kept, _STRENGTH_STEP, nonnegative, _SHARED_ITERATIONS)[0])

    def error(step: int) -> float:
        if step not in errors and abs(step) <= most_steps:
            images[step] = _tv(started, _STRENGTH_STEP**step, nonnegative, _TRIAL_ITERATIONS)[0]
            errors[step] = _held_out_error(trial.held, images[step])
        return errors.get(step, math.inf)

    best, way = 0, 1 if error(0) > error(1) else -1
    while error(best + way) < error(best):
        best += way
    below, above = (error(best + side) - error(best) for side in (-1, 1))
    # The lowest point of the parabola through the best step and its neighbours.
    shift = (below - above) / (2 * (below + above)) if 0 < below + above < math.inf else 0.0
    return _STRENGTH_STEP ** (best + shift), images[best]


def _held_out_error(held: LeastSquares, image: Tensor) -> float:
    """Return the squared residual on the held-out views, filtered to weigh an image's frequencies evenly."""
    residual = held.residual(image)
    residual = residual if held.weights is None else residual * held.weights.sqrt()
    return inner(residual, held.operator.weigh_as_image(residual))
