"""What `auto` does with radial and spiral k-space: TV, the cascade's last stages, and the samples put back."""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from lightning_recon.methods.auto.choice import held_out_scores, solution_with_reason
from lightning_recon.methods.auto.kspace import kept_noise_share, noise_floor
from lightning_recon.methods.base import Solution
from lightning_recon.methods.divergence import unless_diverged
from lightning_recon.methods.holdout import Holdout
from lightning_recon.methods.learned.unrolling import Unrolling
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import Tv
from lightning_recon.networks.base import Network
from lightning_recon.physics.linear_algebra import norm
from lightning_recon.physics.mri.coils import CoilModel
from lightning_recon.physics.mri.non_cartesian import NonCartesianFourier
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library

_STAGES_OF_TV = 0.4
"""The share of the cascade's stages that TV replaces. They unfold Cartesian aliasing, and do not clear streaks."""
_LEARNED_STAGES = 4
"""The cascade's stages that follow TV."""
_UNDECIDED = (0.2, 0.5)
"""If `Holdout.best_share` of the network's image is in this range, the result is its mean with TV's."""
_TRIAL_TOLERANCE, _MIRRORS = 2e-3, 2
"""TV's tolerance in the trial, and the mirror images that the final run's last stage averages."""


def reconstruct_shots(scan: Scan, noise: float | None, keep_noise: bool | None, library: Library) -> Solution:
    """Return the best estimate of the image that the scan would give if its shots left no gaps."""
    model = CoilModel.of(scan) if scan.coils else None
    sensed = scan if model is None else model.sense_scan(scan)
    problem = Problem.of(sensed, noise)
    solution = _checked_network(problem, library)
    if problem.term.weights is not None:
        return solution
    shown = _with_measured_samples(problem, solution.image, keep_noise)
    return replace(
        solution, image=shown if model is None else model.combined(shown), with_maps=(sensed, solution.image)
    )


def _checked_network(problem: Problem, library: Library) -> Solution:
    """Return TV's image, the network's refinement of it or a blend, by how well each predicts held-out shots."""
    network = library.network("cascade", problem.network_modality, problem.start.device)
    start, share, checks = problem.start, 1.0, {}
    reason = "it fits the measurements, which are too few to hold any out"
    if (holdout := Holdout.of(problem)) is not None:
        start = Tv(tolerance=_TRIAL_TOLERANCE).solve_problem(holdout.kept, library).image
        trial = refine_tv_image(holdout.kept, network, start, mirrors=1)
        checks = held_out_scores(holdout, "cascade", trial, start)
        share, reason = checks["cascade_share"], "it predicts held-out data better than tv"
    tv = Tv().solve_problem(replace(problem, start=start), library)
    if not share >= _UNDECIDED[0]:
        reason = "it predicts held-out data better than the network"
        return solution_with_reason(tv.image, problem, "tv", reason, checks, tv.history)
    picked, image = "cascade", refine_tv_image(problem, network, tv.image, _MIRRORS)
    if share < _UNDECIDED[1]:
        picked, reason = "cascade + tv", "they predict held-out data about equally well"
        image = tv.image.lerp(image, 0.5)
    return unless_diverged(problem, solution_with_reason(image, problem, picked, reason, checks, tv.history))


def refine_tv_image(problem: Problem, network: Network, tv: Tensor, mirrors: int) -> Tensor:
    """Return the image of the cascade's later stages, run from TV's."""
    stages, unrolling = network.config["stages"], Unrolling(problem, network, tv)
    unrolling.stage = int(_STAGES_OF_TV * stages)
    unrolling.run(min(_LEARNED_STAGES, stages - unrolling.stage), mirrors)
    return unrolling.image


def _with_measured_samples(problem: Problem, image: Tensor, keep_noise: bool | None) -> Tensor:
    """Return the image with its residual gridded and added.

    As on a Cartesian grid, the magnitude also gets the mean noise power that the gaps would have added. For several
    coils that is the noise of their best combination.
    """
    operator, power = cast(NonCartesianFourier, problem.operator), problem.noise**2
    areas, residual = operator.covered_areas(image.device), -problem.term.residual(image)
    covered, kept = float(areas.sum()), kept_noise_share(image[None], power, keep_noise)
    expected = power * covered * (residual.numel() / areas.numel())
    # Wiener's weight for the residual.
    signal_share = 1 - expected / (norm(residual * areas.sqrt()) ** 2 or 1.0)
    # Maps that a user gives may have any scale.
    sensitivity = 1.0 if operator.maps is None else float(operator.maps.norm(dim=0).max()) or 1.0
    filled = image + max(kept, signal_share) / sensitivity**2 * operator.adjoint(residual * areas)
    unmeasured = max(0.0, operator.reached_share - covered / image.numel())
    floor = filled.real.new_tensor(kept * noise_floor(power * unmeasured, 1) / sensitivity)
    return torch.polar(torch.hypot(filled.abs(), floor), filled.angle())
