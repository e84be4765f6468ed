"""Plug-and-play ADMM, checked on held-out data, for operators that the cascade was not trained on."""

from lightning_recon.methods.auto.choice import held_out_scores, solution_with_reason, tv_with_reason
from lightning_recon.methods.base import Solution
from lightning_recon.methods.holdout import Holdout
from lightning_recon.methods.learned.plug_and_play import PnpAdmm
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import Tv
from lightning_recon.pretrained.library import Library

_UNDECIDED = (0.2, 0.8)
"""If `Holdout.best_share` of the denoiser's image is in this range, its blend with TV's is better than either."""


def checked_denoiser(problem: Problem, library: Library) -> Solution:
    """Return the image of `pnp-admm`, of TV or a blend, by how well each predicts held-out data."""
    if (holdout := Holdout.of(problem)) is None:
        return tv_with_reason(problem, "there are too few data to check a network on")
    denoised, tv = (method.solve_problem(holdout.kept, library).image for method in (PnpAdmm(), Tv()))
    checks = held_out_scores(holdout, "denoiser", denoised, tv)
    share = checks["denoiser_share"]
    if share < _UNDECIDED[0]:
        return tv_with_reason(problem, "it predicts held-out data better than the network", checks)
    final = PnpAdmm().solve_problem(problem, library)
    picked, reason, image = "pnp-admm", "it predicts held-out data better than tv", final.image
    if share < _UNDECIDED[1]:
        picked, reason = "pnp-admm + tv", "their blend predicts held-out data best"
        image = Tv().solve_problem(problem, library).image.lerp(image, share)
    return solution_with_reason(image, problem, picked, reason, checks, final.history)
