"""The cascade: data steps and one learned step, in turn."""

from dataclasses import dataclass

from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.learned.unrolling import Unrolling
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.sparse import Tv
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library

MIRRORS = 2


def begin(problem: Problem) -> Unrolling:
    """CT's first stage is TV, which clears streaks that reach further than the network sees."""
    first = Tv().solve_problem(problem, Library()).image if problem.modality == "ct" else None
    return Unrolling(problem, problem.looks_nonnegative, first)


@dataclass(frozen=True)
class Cascade(Method):
    """A network that alternates with data steps, the MRI paper's M4. The best on anatomy.

    Attributes:
        noise: standard deviation of a sample.
        stages: by default as many as the network was trained for.
        mirrors: mirror images that the last stage averages over, of the 4 there are.
    """

    roles = ("cascade",)
    noise: float | None = None
    stages: int | None = None
    mirrors: int = MIRRORS

    def __call__(self, scan: Scan, library: Library) -> Solution:
        problem = Problem.of(scan, self.noise)
        network = library.network("cascade", problem.modality, scan.data.device)
        stages, unrolling = self.stages or network.config["stages"], begin(problem)
        unrolling.run(network, stages - unrolling.stage, min(4, self.mirrors))
        estimates = {"noise": problem.noise, "stages": stages, "misfit": problem.term.misfit(unrolling.image)}
        return Solution(unrolling.image, estimates, {"misfit_over_noise": unrolling.misfits})
