"""The cascade: data steps and one learned step, in turn."""

from dataclasses import dataclass

from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.divergence import unless_diverged
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.learned.unrolling import Unrolling
from lightning_recon.methods.needs import CT_OR_MRI
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import Tv
from lightning_recon.networks.base import Network
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library


@dataclass(frozen=True)
class Defaults:
    """How the cascade runs on a modality.

    Attributes:
        starts_from_tv: the first stage is TV, which clears streaks that reach further than the network sees.
        trial_stages: learned stages that `auto` runs without the held-out data.
        trusted_shares: `auto` takes TV if the network's best share of a blend is below the first, and the
            network alone above the second.
    """

    starts_from_tv: bool
    trial_stages: int
    trusted_shares: tuple[float, float]


DEFAULTS = {"ct": Defaults(True, 2, (0.45, 0.85)), "mri": Defaults(False, 8, (0.3, 0.6))}
MIRRORS, _ALL_MIRRORS = 2, 4


def start_cascade(problem: Problem, network: Network) -> Unrolling:
    """Return the cascade before its first learned stage."""
    return (
        start_from_tv(problem, network)[0]
        if DEFAULTS[problem.modality].starts_from_tv
        else Unrolling(problem, network)
    )


def start_from_tv(problem: Problem, network: Network) -> tuple[Unrolling, Solution]:
    """Return the cascade with TV as its first stage, and TV's own solution."""
    tv = Tv().solve_problem(problem, Library())
    return Unrolling(problem, network, tv.image), tv


@dataclass(frozen=True)
class Cascade(Method):
    """A network that alternates with data steps, the MRI paper's M4. The best on anatomy.

    Attributes:
        noise: standard deviation of a sample.
        stages: by default as many as the network was trained for.
        mirrors: mirror images that the last stage averages over, of the 4 there are.
    """

    operators = CT_OR_MRI
    roles = ("cascade",)
    footprint = Footprint(images=20, data=8, plane_bytes=220)
    noise: float | None = None
    stages: int | None = None
    mirrors: int = MIRRORS

    def __call__(self, scan: Scan, library: Library) -> Solution:
        problem = Problem.of(scan, self.noise)
        network = library.network("cascade", problem.network_modality, scan.data.device)
        stages, unrolling = self.stages or network.config["stages"], start_cascade(problem, network)
        unrolling.run(stages - unrolling.stage, min(_ALL_MIRRORS, self.mirrors))
        estimates = {"noise": problem.noise, "stages": stages, "misfit": problem.term.misfit(unrolling.image)}
        return unless_diverged(
            problem, Solution(unrolling.image, estimates, {"misfit_over_noise": unrolling.misfits})
        )
