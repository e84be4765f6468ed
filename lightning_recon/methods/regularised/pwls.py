"""Statistical CT reconstruction: section II of the review."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch

from lightning_recon.errors import InputError
from lightning_recon.methods.base import Solution
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.iterative import Iterative, Outcome
from lightning_recon.methods.needs import CT_DATA
from lightning_recon.methods.problem import Problem
from lightning_recon.physics.linear_algebra import divide_spectrum
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.constraints import Negativity
from lightning_recon.priors.edge_preserving import (
    Hyperbola,
    differences,
    differences_adjoint,
    differences_spectrum,
)
from lightning_recon.solvers.descent import Cost, Potential, descend
from lightning_recon.solvers.likelihoods import Gaussian, ShiftedPoisson

_WEIGHT = (1.0, 1.4)
"""Factor and power in the law of the prior's weight, fitted on training images."""
_DELTA = 0.01
"""The smallest step between neighbours that counts as an edge, relative to the brightness."""
_MOST_ITERATIONS = 60
_MEAN_CURVATURES = (0.5, 0.1)
"""The preconditioner takes the penalties on edges and on negative values at these shares of their largest curvature."""
_LEAST_THICKNESS = 0.05
"""A scan whose thickest ray loses a smaller share of its photons shows no photon noise."""


@dataclass(frozen=True)
class Pwls(Iterative):
    """Penalised weighted least squares with an edge-preserving penalty. Needs no training.

    Attributes:
        delta: differences between neighbours above this count as edges. In the operator's units.
        weighted: off trusts all rays alike.
        likelihood: `shifted-poisson` models the counts themselves, which matters at a few photons a ray.
        electronic_noise: for that, the detector's own standard deviation, in photons.
    """

    operators = CT_DATA
    footprint = Footprint(images=32, data=6, cone=Footprint(images=32, data=11))
    delta: float | None = None
    weighted: bool = True
    likelihood: Literal["gaussian", "shifted-poisson"] = "gaussian"
    electronic_noise: float = 0.0
    tolerance: float = 2e-4

    def __call__(self, scan: Scan, library: Library) -> Solution:
        problem = Problem.of(scan, self.noise)
        if not self.weighted and (weights := problem.term.weights) is not None:
            # The noisiest rays now streak the image, so the mean variance sets the prior's weight.
            noise = self.noise or problem.noise * float(weights[weights > 0].reciprocal().mean().sqrt())
            problem = Problem.of(replace(scan, weights=torch.ones_like(scan.data)), noise)
        return self.solve_problem(problem, library)

    def _solve(self, problem: Problem, nonnegative: bool, library: Library) -> Outcome:
        term, delta = problem.term, self.delta or _DELTA * problem.brightness
        weight = self.strength * (self.weight or problem.prior_weight(*_WEIGHT))
        weights = torch.ones_like(term.data) if term.weights is None else term.weights
        fit: Potential = Gaussian(term.data, weights)
        if self.likelihood == "shifted-poisson":
            fit = _photon_likelihood(problem, self.electronic_noise)
        costs = [
            Cost(fit, term.forward, term.adjoint),
            Cost(Hyperbola(weight, delta), differences, differences_adjoint),
            *[Cost(Negativity(weight / delta))] * nonnegative,
        ]
        edges, negatives = _MEAN_CURVATURES
        spectrum = term.spectrum + weight / delta * (edges * differences_spectrum(problem.start) + negatives)
        image, history = descend(
            costs,
            problem.start,
            lambda g: divide_spectrum(g, spectrum),
            self.iterations or _MOST_ITERATIONS,
            self.tolerance,
        )
        return image.relu() if nonnegative else image, history, {"weight": weight, "delta": delta}


def _photon_likelihood(problem: Problem, electronic_noise: float) -> ShiftedPoisson:
    """Return the likelihood of the photon counts, which are recovered from the weights and the noise level.

    The weights fall with the line integral as the counts do, and the noise gives their scale.
    """
    data, weights, slope = problem.term.data, problem.term.weights, 0.0
    if weights is not None and int((used := (weights > 0) & (weights < weights.max())).sum()) > 1:
        thickness, fall = data[used].double().numpy(force=True), -weights[used].log().numpy(force=True)
        thickness = thickness - thickness.mean()
        slope = float(np.dot(thickness, fall) / (np.dot(thickness, thickness) or math.inf))
    if weights is None or not slope * float(data.max()) > _LEAST_THICKNESS:
        raise InputError("shifted-poisson needs photon noise, and this scan shows none; leave out likelihood")
    counts = weights / (problem.noise * slope) ** 2
    return ShiftedPoisson(data, counts, slope, electronic_noise**2, problem.noise**2)
