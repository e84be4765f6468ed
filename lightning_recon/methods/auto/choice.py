"""Recording which method `auto` picked, and why."""

from typing import Any

from torch import Tensor

from lightning_recon.methods.base import Solution
from lightning_recon.methods.holdout import Holdout
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import Tv
from lightning_recon.pretrained.library import Library

_WORST_MISFIT = 3.0
"""A network's image is dropped if its residual is this many times both the expected one and TV's."""


def solution_with_reason(
    image: Tensor,
    problem: Problem,
    picked: str,
    reason: str,
    estimates: dict[str, Any] | None = None,
    history: dict[str, list[float]] | None = None,
) -> Solution:
    """Return `image` as a solution whose estimates name the method that was `picked`, and the `reason`."""
    choice = {
        "picked": picked,
        "reason": reason,
        "noise": problem.noise,
        "misfit": problem.term.misfit(image),
    }
    return Solution(image, choice | (estimates or {}), history or {})


def tv_with_reason(problem: Problem, reason: str, checks: dict[str, float] | None = None) -> Solution:
    """Run TV, and return its solution with the `reason` for picking it and any held-out `checks`."""
    tv = Tv().solve_problem(problem, Library())
    return solution_with_reason(tv.image, problem, "tv", reason, tv.estimates | (checks or {}), tv.history)


def tv_if_far_better(problem: Problem, misfit: float, expected: float) -> Solution | None:
    """Return TV's solution if a network's `misfit` is far above both the `expected` one and TV's, else `None`."""
    if misfit <= _WORST_MISFIT * expected:
        return None
    tv = tv_with_reason(problem, "the network's image does not fit the measurements")
    return None if misfit <= _WORST_MISFIT * tv.estimates["misfit"] else tv


def held_out_scores(holdout: Holdout, name: str, image: Tensor, tv: Tensor) -> dict[str, float]:
    """Return the held-out misfits of network `name`'s image and TV's, and the first's share of the best blend."""
    return {
        f"held_out_{name}": holdout.held.misfit(image),
        "held_out_tv": holdout.held.misfit(tv),
        f"{name}_share": holdout.best_share(image, tv),
    }
