"""SENSE: least squares through the coil sensitivities."""

from dataclasses import dataclass

from lightning_recon.methods.iterative import Iterative, Outcome
from lightning_recon.methods.problem import Problem
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.constraints import constrained
from lightning_recon.solvers.admm import admm

_LEAST_WEIGHT = 0.003
"""Estimated maps are not exact, whatever the noise."""


@dataclass(frozen=True)
class SenseMethod(Iterative):
    """Linear parallel imaging with ESPIRiT maps and a ridge penalty. Needs no training."""

    modalities = ("mri",)

    def _solve(self, problem: Problem, nonnegative: bool, library: Library) -> Outcome:
        weight = self.strength * (
            self.weight or max(_LEAST_WEIGHT, (3 * problem.noise / problem.brightness) ** 2)
        )
        ridge = constrained(lambda x, step: x / (1 + weight * step), self.real, nonnegative)
        image, history = admm(
            problem.term, ridge, problem.start, [weight] * (self.iterations or 12), 1e-3, cg_steps=6
        )
        return image, history, {"weight": weight}
