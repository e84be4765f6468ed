"""Catching a solver that a network has driven away from the measurements."""

import logging
from dataclasses import replace

from lightning_recon.methods.base import Solution
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import Tv
from lightning_recon.physics.linear_algebra import norm
from lightning_recon.pretrained.library import Library

log = logging.getLogger(__name__)
_WORSE_FIT, _LARGE_RESIDUAL = 3.0, 0.1
"""An image has diverged if its residual is that many times the noise and TV's, and that share of the data."""
_LARGER_IMAGE = 1.5
"""It has also diverged if its norm is that many times the first image's and TV's, which no residual need show."""


def unless_diverged(problem: Problem, solution: Solution) -> Solution:
    """Return `solution`, or TV's with a warning if it has diverged. TV cannot: its problem is convex."""
    term, size = problem.term, norm(solution.image)
    misfit, signal = term.misfit(solution.image), term.misfit(0 * problem.start)

    def is_sound(usual_misfit: float, usual_size: float) -> bool:
        fits = misfit <= max(_WORSE_FIT * usual_misfit, _LARGE_RESIDUAL * signal)
        return fits and size <= _LARGER_IMAGE * usual_size

    if is_sound(problem.noise, norm(problem.start)):
        return solution
    tv = Tv().solve_problem(problem, Library())
    if is_sound(max(problem.noise, tv.estimates["misfit"]), norm(tv.image)):
        return solution
    log.warning(
        "the method diverged on a slice, which is made by tv instead; try --method auto, or other weights"
    )
    return replace(tv, estimates=tv.estimates | {"picked": "tv", "reason": "the method itself diverged"})
