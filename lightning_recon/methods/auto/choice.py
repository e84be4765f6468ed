"""Recording which method `auto` picked, and why."""

from typing import Any

from torch import Tensor

from lightning_recon.methods.base import Solution
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import Tv
from lightning_recon.pretrained.library import Library


def solution_with_reason(
    image: Tensor,
    problem: Problem,
    picked: str,
    reason: str,
    estimates: dict[str, Any] | None = None,
    history: dict[str, list[float]] | None = None,
) -> Solution:
    choice = {
        "picked": picked,
        "reason": reason,
        "noise": problem.noise,
        "misfit": problem.term.misfit(image),
    }
    return Solution(image, choice | (estimates or {}), history or {})


def tv_with_reason(problem: Problem, reason: str, checks: dict[str, float] | None = None) -> Solution:
    tv = Tv().solve_problem(problem, Library())
    return solution_with_reason(tv.image, problem, "tv", reason, tv.estimates | (checks or {}), tv.history)
