"""An unrolled network that the user has trained."""

from dataclasses import dataclass, replace
from typing import Literal, cast

from lightning_recon.errors import InputError
from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.divergence import unless_diverged
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.learned.scaled_term import ScaledTerm
from lightning_recon.methods.problem import Problem
from lightning_recon.networks.unrolled import PRESETS
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library

Preset = Literal["varnet", "lista", "admm-net", "bcd-net", "primal-dual"]


@dataclass(frozen=True)
class Unrolled(Method):
    """An unrolled algorithm that you have trained: VarNet, LISTA, ADMM-Net, BCD-Net or learned primal-dual.

    Attributes:
        preset: which network to take from a folder of runs. By default the newest.
        noise: standard deviation of a sample.
    """

    roles = tuple(PRESETS)
    footprint = Footprint(images=80, data=4)
    preset: Preset | None = None
    noise: float | None = None

    def resolve(self, library: Library) -> Method:
        """Return the method with the preset of the user's weights."""
        preset = self.preset or library.newest_role(self.roles)
        if preset is None:
            raise library.untrained("unrolled", *self.roles)
        if library.given_role in self.roles and library.given_role != preset:
            raise InputError(f"the weights are for {library.given_role}, not {preset}; leave out the preset")
        return replace(self, preset=cast(Preset, preset))

    def network_roles(self, operator: Operator) -> tuple[str, ...]:
        return (self.preset or self.roles[0],)

    def __call__(self, scan: Scan, library: Library) -> Solution:
        problem, (role,) = Problem.of(scan, self.noise), self.network_roles(scan.operator)
        network, term = library.network(role, problem.network_modality, scan.data.device), ScaledTerm(problem)
        image = term.image(network(term))
        estimates = {"noise": problem.noise, "misfit": problem.term.misfit(image)}
        return unless_diverged(problem, Solution(image, estimates))
