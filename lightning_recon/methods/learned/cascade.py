"""The cascade: data steps and one learned step, in turn."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.divergence import unless_diverged
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.learned.ct_unrolling import CtUnrolling, coarse_problem
from lightning_recon.methods.learned.unrolling import Unrolling
from lightning_recon.methods.needs import CT_OR_MRI
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import Tv
from lightning_recon.networks.base import Network
from lightning_recon.networks.cascade import CT_RECIPE
from lightning_recon.physics.heap import reusing_large_arrays
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library

_MOST_MIRRORS = 4


def start_cascade(problem: Problem, network: Network) -> Unrolling:
    """Return the cascade before its first learned stage.

    On CT the first stage is not learned. It clears streaks that reach further than the network sees.
    """
    if network.config["recipe"] == CT_RECIPE:
        return CtUnrolling(problem, network)
    if problem.modality == "ct":
        return Unrolling(problem, network, Tv().solve_problem(problem, Library()).image)
    return Unrolling(problem, network)


def run_cascade(
    problem: Problem, network: Network, stages: int | None = None, mirrors: int = 2
) -> tuple[Tensor, list[float]]:
    """Return the cascade's image, and the residual over the noise level before each learned stage."""
    stages, mirrors = stages or network.config["stages"], min(mirrors, _MOST_MIRRORS)
    if network.config["recipe"] != CT_RECIPE:
        unrolling = start_cascade(problem, network)
        unrolling.run(stages - unrolling.stage, mirrors)
        return unrolling.image, unrolling.misfits

    def finished(one: Problem, mirrored: bool, coarse_image: Tensor | None = None) -> CtUnrolling:
        run = CtUnrolling(one, network, coarse_image, mirrored)
        with reusing_large_arrays():
            run.run(run.last_stage(stages) - run.stage)
        return run

    coarse = coarse_problem(problem)
    runs = [
        finished(problem, mirrored, None if coarse is None else finished(coarse, mirrored).result)
        for mirrored in ((False, True) if mirrors > 2 else (False,))
    ]
    return torch.stack([run.result for run in runs]).mean(dim=0), runs[0].misfits


@dataclass(frozen=True)
class Cascade(Method):
    """A network that alternates with data steps, the MRI paper's M4. The best on anatomy.

    Attributes:
        noise: standard deviation of a sample.
        stages: by default as many as the network was trained for. A dense CT scan takes half, and a wedge more.
        mirrors: mirror images to average over, of the 4 there are. A CT run sees 2, so more take a second run.
    """

    operators = CT_OR_MRI
    roles = ("cascade",)
    side_by_side = True
    footprint = Footprint(images=20, data=8, plane_bytes=220)
    noise: float | None = None
    stages: int | None = None
    mirrors: int = 2

    def __call__(self, scan: Scan, library: Library) -> Solution:
        problem = Problem.of(scan, self.noise)
        network = library.network("cascade", problem.network_modality, scan.data.device)
        stages = self.stages or network.config["stages"]
        image, misfits = run_cascade(problem, network, stages, self.mirrors)
        estimates = {"noise": problem.noise, "stages": stages, "misfit": problem.term.misfit(image)}
        return unless_diverged(problem, Solution(image, estimates, {"misfit_over_noise": misfits}))
