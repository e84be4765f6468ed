"""SENSE: least squares through the coil sensitivities."""

from dataclasses import dataclass

from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.iterative import Iterative, Outcome
from lightning_recon.methods.needs import MRI_DATA
from lightning_recon.methods.problem import Problem
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.constraints import constrained
from lightning_recon.solvers.admm import admm

_LEAST_WEIGHT = 0.003
"""The least ridge. Estimated maps are not exact, however low the noise."""
_NOISE_FACTOR = 1.2
"""The ridge is that of a Gaussian prior whose deviation is the brightness divided by this. More leaves ghosts."""
_ITERATIONS, _TOLERANCE, _CG_STEPS = 12, 1e-3, 6


@dataclass(frozen=True)
class SenseMethod(Iterative):
    """Linear parallel imaging with ESPIRiT maps and a ridge penalty. Needs no training."""

    operators = MRI_DATA
    footprint = Footprint(images=12, data=6)

    def _solve(self, problem: Problem, nonnegative: bool, library: Library) -> Outcome:
        weight = self.strength * (
            self.weight or max(_LEAST_WEIGHT, (_NOISE_FACTOR * problem.noise / problem.brightness) ** 2)
        )
        ridge = constrained(lambda x, step: x / (1 + weight * step), self.real, nonnegative)
        image, history = admm(
            problem.term,
            ridge,
            problem.start,
            [weight] * (self.iterations or _ITERATIONS),
            _TOLERANCE,
            _CG_STEPS,
        )
        return image, history, {"weight": weight}
