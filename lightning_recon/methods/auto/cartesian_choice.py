"""How `auto` chooses between the cascade and total variation on Cartesian k-space."""

from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from lightning_recon.methods.auto.choice import held_out_scores, solution_with_reason, tv_if_far_better
from lightning_recon.methods.auto.flatness import is_piecewise_flat
from lightning_recon.methods.base import Solution
from lightning_recon.methods.holdout import Holdout
from lightning_recon.methods.learned.unrolling import Unrolling
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import Tv
from lightning_recon.networks.base import Network
from lightning_recon.physics.linear_algebra import Map
from lightning_recon.physics.mri.masks import is_regular
from lightning_recon.pretrained.library import Library
from lightning_recon.solvers.least_squares import LeastSquares

_TRIAL_STAGES = 8
"""The cascade's stages in the trial on held-out data."""
_AVERAGED_STAGES = 4
"""So many stages in a row are averaged. Each sees another mirror image, which gains about 0.2 dB. More drift."""
_TV_STEPS = 25
"""TV's iterations from the cascade's image. Run to its end, it would let back the aliasing that was cleared."""
_FLATTENING_STEPS = 10
"""Its iterations on a flat object in evenly spaced lines of one coil, where more drift towards aliased copies."""
_UNDECIDED = (0.2, 0.8)
"""As `Holdout.best_share` goes through this range, the cascade's share of the result rises from none to all."""
_OVERESTIMATED_NOISE = 0.5
"""If TV's residual is below this share of the noise estimate, that took sharp edges for noise. 0.6 to 1 is usual."""
_BREGMAN_STRENGTH = 4.0
"""TV's `strength` in the Bregman step. On random phantoms it gained about 1 dB, where 2 often lost."""


def cascade_or_tv(problem: Problem, library: Library, refine: Map, noise_is_known: bool) -> Solution:
    """Return the cascade's image, unless it does not fit the data or TV improves on it.

    `refine` is a last step for the cascade's image. One coil's scan is always checked on held-out data. With
    several coils the check costs far more, and TV gains much only on a piecewise flat object, so only that is.
    """
    network = library.network("cascade", problem.network_modality, problem.start.device)
    unrolling = Unrolling(problem, network)
    image = refine(_averaged_cascade(unrolling))
    history = {"misfit_over_noise": unrolling.misfits}
    cascade = solution_with_reason(image, problem, "cascade", "it fits the measurements", history=history)
    if (tv := tv_if_far_better(problem, cascade.estimates["misfit"], problem.noise)) is not None:
        return tv
    several_coils = problem.term.data.ndim == 3
    if (several_coils and not is_piecewise_flat(image, "mri")) or (holdout := Holdout.of(problem)) is None:
        return cascade
    checks = _held_out_checks(holdout, network)
    share = float(np.interp(checks["cascade_share"], _UNDECIDED, (0, 1)))
    picked, reason = "cascade", "it predicts held-out data better than tv"
    if share < 1:
        image = _final_tv(image, problem, noise_is_known).lerp(image, share)
        picked, reason = "cascade + tv", "they predict held-out data about equally well"
    if share == 0:
        picked, reason = "tv", "from the network's image, it predicts held-out data better than the network"
    return solution_with_reason(image, problem, picked, reason, checks, history)


def _is_ambiguous(problem: Problem) -> bool:
    """Return whether the scan is evenly spaced lines of one coil, which copies of the object fit nearly as well."""
    return problem.term.data.ndim == 2 and is_regular(cast(Tensor, problem.operator.kspace_mask()))


def _averaged_cascade(unrolling: Unrolling) -> Tensor:
    """Return the mean image of the last stage that the network was trained for and of a few more."""
    last, images = unrolling.network.config["stages"], []
    for stage in range(1, last + _AVERAGED_STAGES):
        unrolling.run(1)
        if unrolling.stage < stage:  # It has stopped a runaway.
            return unrolling.image
        if stage >= last:
            images.append(unrolling.image)
    return torch.stack(images).mean(dim=0)


def _held_out_checks(holdout: Holdout, network: Network) -> dict[str, float]:
    """Run the cascade and then TV on the kept data only, and score both on the rest."""
    trial = Unrolling(holdout.kept, network)
    trial.run(_TRIAL_STAGES)
    tv = _solved_from(trial.image, Tv(iterations=_TV_STEPS), holdout.kept)
    return held_out_scores(holdout, "cascade", trial.image, tv)


def _final_tv(start: Tensor, problem: Problem, noise_is_known: bool) -> Tensor:
    """Return TV's image from the cascade's, with the contrast of a flat object's edges restored."""
    is_flat, is_ambiguous, term = is_piecewise_flat(start, "mri"), _is_ambiguous(problem), problem.term
    tv = Tv(iterations=_FLATTENING_STEPS if is_flat and is_ambiguous else _TV_STEPS)
    image = _solved_from(start, tv, problem)
    if not noise_is_known and 0 < (misfit := term.misfit(image)) < _OVERESTIMATED_NOISE * problem.noise:
        problem = replace(problem, noise=misfit)
        image = _solved_from(image, tv, problem)
    if is_ambiguous or not is_flat:
        return image
    # A Bregman step (Osher et al., 2005): flatten hard, add what that took away to the data, and solve again.
    tv = replace(tv, strength=_BREGMAN_STRENGTH)
    image = _solved_from(image, tv, problem)
    restored = LeastSquares(term.operator, term.data - term.residual(image), term.weights)
    return _solved_from(image, tv, replace(problem, term=restored))


def _solved_from(start: Tensor, tv: Tv, problem: Problem) -> Tensor:
    return tv.solve_problem(replace(problem, start=start), Library()).image
