"""Fitting a CoIL field to one slice, from its measurements alone."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import cast

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.methods.base import fitting
from lightning_recon.methods.problem import Problem
from lightning_recon.networks.field import CoilField
from lightning_recon.networks.muon import Muon
from lightning_recon.physics.ct.fbp import view_cells
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.pretrained.weights import Weights

BATCH = 1024
MUON_RATES, ADAM_RATE = {"fast": 0.02, "paper": 0.004}, 1e-3
_PAPER_BATCH, _PAPER_WARM_UP_STEPS, _PAPER_LAST_RATE, _PAPER_STEPS = 256, 30, 0.03, 16
"""The paper gives none of these. The last rate is a share of the first, and the steps a multiple of the fast fit's."""
_COOLING_STEPS, _PAPER_COOLING = 60, 2
"""Steps to wind down in. Adam meets the noise well before its best, so it takes that multiple of its steps so far."""
_CACHED_RAYS = 2**19
_MOST_VIEWS, _VIEWS_A_CYCLE = 180, 4
"""Features that swing faster than the views can follow would fit them and miss what lies between."""
_LOSS_MEMORY = 0.9
_GAPS_BY_SNR, _GAPS_BY_VIEWS = ((42, 48), (0, 1)), ((60, 89), (1, 0))
"""Gaps between views limit the field from these input SNRs in dB, and below these views a turn."""
_STEPS_BY_SNR, _GAP_STEPS, _FULL_SIZE = ((20, 30, 40, 50), (400, 600, 900, 1100)), 2, 30_000
"""Steps for a scan of `_FULL_SIZE` rays or more, and the multiple that gaps add. Fitted on training images."""


def beam_of(problem: Problem) -> RayTransform:
    """Return the operator of a problem that is known to be CT."""
    return cast(RayTransform, problem.operator)


class Rays:
    """One slice's rays as a training set for `field`, which is attached to their scanner."""

    def __init__(self, problem: Problem, field: CoilField) -> None:
        term, beam, self.field = problem.term, beam_of(problem), field
        device = next(field.parameters()).device
        self.sinogram, self.angles = term.data.to(device, copy=True), beam.angles
        mean, deviation = float(self.sinogram.mean()), float(self.sinogram.std()) or 1.0
        field.attach(
            beam.geometry, mean, deviation, min(_views_a_turn(problem), _MOST_VIEWS) / _VIEWS_A_CYCLE
        )
        self.lines = field.lines(self.angles)
        self.features = field.encode(self.lines) if len(self.lines) <= _CACHED_RAYS else None
        self.targets = (self.sinogram.flatten() - mean) / deviation
        self.weights = None if term.weights is None else term.weights.flatten().to(device, copy=True)
        self.noise, self.noise_floor = problem.noise, (problem.noise / deviation) ** 2
        self._running = math.inf

    def loss(self, index: Tensor) -> Tensor:
        """The paper's equation 11 on a batch of rays."""
        features = self.field.encode(self.lines[index]) if self.features is None else self.features[index]
        errors = (self.field.mlp(features) - self.targets[index]).square()
        loss = (errors if self.weights is None else errors * self.weights[index]).mean()
        before = loss.item() if self._running == math.inf else self._running
        self._running = _LOSS_MEMORY * before + (1 - _LOSS_MEMORY) * loss.item()
        return loss

    @property
    def fits_noise(self) -> bool:
        """The discrepancy principle: a residual below the noise means that noise is being learned."""
        return self._running < self.noise_floor

    def finish(self) -> None:
        if self.field.config["series"]:
            self.field.absorb_residual(self.sinogram, self.angles, self.noise)


def _views_a_turn(problem: Problem) -> float:
    """How many views there would be if the scan went all the way round at its spacing."""
    beam = beam_of(problem)
    period = beam.geometry.period
    return float(period / view_cells(beam.angles, period)[0].mean())


def _input_snr(problem: Problem) -> float:
    return 20 * math.log10(float(problem.term.data.square().mean().sqrt()) / problem.noise)


def gap_share(problem: Problem) -> float:
    """From 0 to 1: how far the gaps between views, rather than the noise, limit the field."""
    return float(
        np.interp(_input_snr(problem), *_GAPS_BY_SNR) * np.interp(_views_a_turn(problem), *_GAPS_BY_VIEWS)
    )


def step_budget(problem: Problem, preset: str = "fast") -> int:
    """Return the steps of a fit. Cleaner data hold more detail, and wide gaps leave all of it to the network."""
    steps = np.interp(_input_snr(problem), *_STEPS_BY_SNR) * (1 + _GAP_STEPS * gap_share(problem))
    steps *= min(1, (problem.term.data.numel() / _FULL_SIZE) ** 0.5)
    return round(steps * (_PAPER_STEPS if preset == "paper" else 1))


def rate_share(preset: str, step: int, left: float) -> float:
    """Return the learning rate over its peak, with the share `left` of the fit still to go.

    It falls linearly for the fast network. For the paper's it falls exponentially, after a short rise.
    """
    if preset == "fast":
        return left
    return min(1, (step + 1) / _PAPER_WARM_UP_STEPS) * _PAPER_LAST_RATE ** (1 - left)


def fit_field(
    problem: Problem,
    preset: str,
    encoding: str | None,
    series: bool | None,
    steps: int | None,
    after_step: Callable[[CoilField, int], None] | None = None,
) -> tuple[CoilField, list[float]]:
    """Return the fitted field and the loss of every step.

    The fast network is fitted with Muon, and the paper's with Adam, as published. Without `steps`, the fit winds
    down once its residual is at the noise level. `after_step` gets the field and the number of steps done.
    """
    with fitting():
        device = problem.start.device
        field = CoilField(preset, encoding, series).to(device)
        rays = Rays(problem, field)
        optimizer: torch.optim.Optimizer
        if preset == "paper":
            fused = device.type in ("cpu", "cuda")
            optimizer, batch = torch.optim.Adam(field.parameters(), ADAM_RATE, fused=fused), _PAPER_BATCH
        else:
            optimizer, batch = Muon(field, MUON_RATES[preset]), BATCH
        rates = [group["lr"] for group in optimizer.param_groups]
        losses: list[float] = []
        left, fall = 1.0, 1 / (steps or step_budget(problem, preset))
        while left > 1e-9:
            for group, rate in zip(optimizer.param_groups, rates, strict=True):
                group["lr"] = rate * rate_share(preset, len(losses), left)
            optimizer.zero_grad()
            loss = rays.loss(torch.randint(len(rays.targets), (batch,)))
            loss.backward()
            optimizer.step()
            losses.append(loss.item())
            if after_step:
                after_step(field, len(losses))
            if steps is None and rays.fits_noise:
                cooling = _PAPER_COOLING * len(losses) if preset == "paper" else 0
                fall = max(fall, left / max(cooling, _COOLING_STEPS))
            left -= fall
        field.eval().requires_grad_(False)
        rays.finish()
    return field, losses


def load_field(path: str | Path) -> CoilField:
    """A field that `make train-coil` saved. `field.query(angles)` gives its sinogram at any angles."""
    weights = Weights.read(Path(path))
    field = weights.build()
    if not isinstance(field, CoilField):
        raise InputError(
            f"{path} is a {weights.header['role']}, not a CoIL field; fit one with `make train-coil`"
        )
    return field
