"""The deep image prior (Ulyanov, Vedaldi and Lempitsky, 2018): the review's equations 24 and 25."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_recon.methods.base import fitting
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.holdout import Holdout
from lightning_recon.methods.iterative import Iterative, Outcome
from lightning_recon.methods.needs import ANY_2D_OPERATOR
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import tv_weight
from lightning_recon.networks.base import channel_count
from lightning_recon.networks.decoder import Decoder
from lightning_recon.networks.muon import Muon
from lightning_recon.physics.intensity import unit_of
from lightning_recon.physics.linear_algebra import Map, divide_spectrum
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.edge_preserving import (
    Hyperbola,
    differences,
    differences_adjoint,
    differences_spectrum,
)
from lightning_recon.solvers.history import History
from lightning_recon.solvers.least_squares import DataProx

_LEARNING_RATE = 0.015
_WEIGHT, _DELTA = 0.15, 0.02
"""The penalty's weight over that of `tv`, and the step that counts as an edge, over the brightness."""
_LEAST_WEIGHT = 0.002
"""Over gain and brightness. The network leaves artefacts of its own, whatever the noise."""
_WARM_UP = {"ct": 40, "mri": 0, "image": 40}
"""Steps that fit the first image. A zero-filled one would teach the network its aliasing."""
_MOST_STEPS, _PATIENCE, _COOLING = 300, 60, 60
"""Steps before the stop, steps that may pass without progress, and steps that end the fit."""
_AVERAGING, _PROGRESS = 0.15, 0.999
"""The newest image's share of the running mean, and the fall of the held-out error that counts as progress."""
_EASE_FLOOR = 0.04
"""Limits how far low frequencies are slowed against high ones: to about a fifteenth."""


@dataclass(frozen=True)
class Dip(Iterative):
    """Deep image prior: a network fitted to this scan alone, stopped by held-out data. Needs no training.

    Attributes:
        iterations: the most steps before the stop. A few more follow, on all data.
        weight: of equation 24's R, which is a smoothed total variation.
    """

    operators = ANY_2D_OPERATOR
    footprint = Footprint(images=16, data=5, plane_bytes=300)

    def _solve(self, problem: Problem, nonnegative: bool, library: Library) -> Outcome:
        usual = max(_WEIGHT * tv_weight(problem), problem.prior_weight(_LEAST_WEIGHT, 0))
        weight = self.strength * (self.weight or usual)
        holdout = Holdout.of(problem)
        kept, history = problem if holdout is None else holdout.kept, History()
        most = self.iterations or _MOST_STEPS
        with fitting():
            fit = _Fit(problem, Hyperbola(weight, _DELTA * problem.brightness), self.real, nonnegative)
            for _ in range(_WARM_UP[problem.modality]):
                fit.step(lambda x: kept.gain * (x - kept.start))
            best, waited, stop = float("inf"), 0, 0
            while stop < most and waited < _PATIENCE:
                previous, stop = fit.average, stop + 1
                fit.step(kept.term.gradient)
                if holdout is None:  # With too few data to spare any, the discrepancy principle decides.
                    error = max(problem.noise, problem.term.misfit(fit.average))
                else:
                    error = holdout.held.misfit(fit.average)
                history.converged(fit.average, previous, held_out_misfit=error)
                best, waited = (error, 0) if error < _PROGRESS * best else (best, waited + 1)
            for left in np.linspace(1, 0, min(_COOLING, most), endpoint=False):
                fit.step(problem.term.gradient, float(left))
        image = fit.average
        if image.is_complex() and not fit.real:
            # What the network cannot express of the measured samples is put back, as far as it is not noise.
            excess = max(problem.term.misfit(image) ** 2 / problem.noise**2 - 1, 1e-3)
            image = DataProx(problem.term, image, 4)(image, 1 / excess)
        return image, history, {"weight": weight}


class _Fit:
    """The decoder, its optimiser and its image.

    Attributes:
        average: of the latest images, which is steadier than the last.
    """

    def __init__(self, problem: Problem, penalty: Hyperbola, real: bool, nonnegative: bool) -> None:
        self.penalty, self.real, self.nonnegative = penalty, real or nonnegative, nonnegative
        self.unit = problem.brightness if self.real else unit_of(problem.start)
        self.average = torch.zeros_like(problem.start)
        channels = 1 if self.real else channel_count(problem.network_modality)
        self.network = Decoder((len(problem.start), problem.start.shape[1]), channels).to(
            problem.start.device
        )
        self.optimizer = Muon(self.network, _LEARNING_RATE, momentum=0.9)
        seen = problem.operator.seen_pixels()  # Elsewhere nothing would hold the network's output down.
        self._seen = 1.0 if seen is None else seen
        # A decoder learns low frequencies far faster than high ones, and this evens that out.
        self._ease = (differences_spectrum(self.average) + _EASE_FLOOR).rsqrt()
        self._rates = [group["lr"] for group in self.optimizer.param_groups]

    def step(self, data_gradient: Map, share: float = 1.0) -> None:
        output: Tensor = self.network()
        image = (self.unit * self._seen * output).to(self.average.dtype)
        with torch.no_grad():
            slopes, _ = self.penalty.derivatives(differences(image))
            gradient = divide_spectrum(data_gradient(image) + differences_adjoint(slopes), self._ease)
            clipped = image.real.relu().to(image.dtype) if self.nonnegative else image
            self.average = self.average.lerp(clipped, _AVERAGING)
        for group, rate in zip(self.optimizer.param_groups, self._rates, strict=True):
            group["lr"] = rate * share
        self.optimizer.zero_grad()
        # Both optimisers ignore the gradient's size, and at size 1 no scan's units can underflow.
        image.backward(gradient / gradient.abs().max().clamp(min=1e-30) / abs(self.unit))
        self.optimizer.step()
