"""Fine-tuning the cascade on measurements alone."""

import copy
import math
from collections import deque
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from lightning_recon.datamodules.measurements import SplitSlice
from lightning_recon.errors import InputError, require_choice, require_positive
from lightning_recon.methods.auto.non_cartesian import refine_tv_image
from lightning_recon.methods.learned.cascade import run_cascade
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import Tv
from lightning_recon.modules.equivariance import measured_again, turned
from lightning_recon.modules.runtime import in_float32
from lightning_recon.modules.training import NetworkModule, Optimizer, zero_loss
from lightning_recon.networks.base import Network
from lightning_recon.networks.cascade import CascadeNet
from lightning_recon.networks.window import WindowedCascade
from lightning_recon.pretrained.library import SHIPPED, Library
from lightning_recon.pretrained.weights import Weights

_GOOD_ENOUGH = 1e-5
"""A squared error, over the brightness, below which a decibel counts less."""
_LARGEST_WHOLE = 512
"""Pixels a side. A larger image gives its gradient from a square of this size."""
_TARGETS, _NEW_TARGET_EVERY = 16, 8
"""The equivariance loss draws from so many recent reconstructions. Each costs a whole slice, so steps share them."""
_AVERAGED_SHARE, _MOST_AVERAGED = 0.2, 200
"""The weights that are validated average about that share of the steps so far, up to that many."""
_TV_TOLERANCE = 2e-3
_STATE = "self_supervised"


class SelfSupervisedModule(NetworkModule):
    """Fine-tunes the cascade to predict some of a slice's measurements from the rest.

    That is SSDU for k-space (Yaman et al., 2020) and Noise2Inverse for dense CT (Hendriksen et al., 2020).

    `student` is what the optimiser changes, and `average` is its running mean. `network` is the result: it begins as
    the starting weights, and becomes `average` whenever that predicts the held-out measurements better.

    Args:
        modality: ct or mri. The command line takes it from the data.
        start_from: a cascade's weights or checkpoint, or `cascade` for the shipped ones.
        equivariance: the weight of the equivariance loss, for scans that lack data. Dense CT does without it.
        patience: stop after this many validations in a row without better weights; null never stops.
        optimizer: muon or adam.
        learning_rate: the peak rate.
    """

    role = "cascade"

    def __init__(
        self,
        modality: str = "ct",
        start_from: str = "cascade",
        equivariance: float = 1.0,
        patience: int | None = 5,
        optimizer: Optimizer = "muon",
        learning_rate: float = 0.001,
    ) -> None:
        require_choice("modality", modality, ("ct", "mri"))
        require_positive("patience", patience)
        if not 0 <= equivariance < math.inf:
            raise InputError(f"equivariance is {equivariance}; give a weight of 0 or more")
        super().__init__(_trained_cascade(start_from, modality), modality, optimizer, learning_rate)
        self.save_hyperparameters()
        self.average = copy.deepcopy(self.network)
        self.student = cast(CascadeNet, copy.deepcopy(self.network).requires_grad_(True))
        self.train()
        self.equivariance, self.patience = equivariance, patience
        self._targets: deque[Tensor] = deque(maxlen=_TARGETS)
        self._gain, self._validations_without_gain = 0.0, 0
        self._kept_error: float | None = None

    def forward(self, problem: Problem, network: Network | None = None) -> Tensor:
        """Return the image of `network`, by default the result, run as `auto` runs it on such a scan."""
        network = self.network if network is None else network
        if problem.operator.kspace_trajectory() is None:
            return run_cascade(problem, network, mirrors=1)[0]
        start = Tv(tolerance=_TV_TOLERANCE).solve_problem(problem, Library()).image
        return refine_tv_image(problem, network, start, mirrors=1)

    @in_float32
    def training_step(self, batch: list[SplitSlice], batch_idx: int) -> Tensor:
        loss = torch.stack([self._loss(example) for example in batch]).mean()
        self.log_losses({"train/loss": loss}, len(batch))
        return loss + zero_loss(self.student)  # A short run of stages leaves the memory unused.

    def _loss(self, example: SplitSlice) -> Tensor:
        """Errors count by their logarithm, so that a decibel is worth the same in every slice."""
        rng, student = np.random.default_rng(example.seed), cast(Network, self.student)
        if example.part.start.numel() > _LARGEST_WHOLE**2:
            student = WindowedCascade(self.student, _LARGEST_WHOLE, (rng.random(), rng.random()))
        loss = (example.partition.error(self(example.partition.kept, student)) + _GOOD_ENOUGH).log()
        if not self.equivariance or example.whole.operator.is_dense():
            return loss
        if not self._targets or self.global_step % _NEW_TARGET_EVERY == 0:
            with torch.no_grad():
                self._targets.append(self(example.whole, self.average) / example.whole.brightness)
        part = example.part
        target = part.brightness * turned(self._targets[rng.integers(len(self._targets))], part, rng)
        error = (self(measured_again(target, part, rng), student) - target) / part.brightness
        return loss + self.equivariance * (error.abs().square().mean() + _GOOD_ENOUGH).log()

    @torch.no_grad()
    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        super().on_train_batch_end(outputs, batch, batch_idx)
        steps = min(1 + _AVERAGED_SHARE * self.global_step, _MOST_AVERAGED)
        for mean, latest in zip(self.average.parameters(), self.student.parameters(), strict=True):
            mean.lerp_(latest, 1 / steps)

    def on_validation_start(self) -> None:
        self._sums = torch.zeros(3, device=self.device)
        if self.trainer.state.fn != "fit":
            self._kept_error = None

    def on_fit_start(self) -> None:
        self._kept_error = None  # A resumed run may have other data.

    @in_float32
    def validation_step(self, batch: list[SplitSlice], batch_idx: int) -> None:
        def decibels(network: Network, example: SplitSlice) -> Tensor:
            error = example.partition.error(self(example.partition.kept, network))
            return 10 * (error + _GOOD_ENOUGH).log10()

        for example in batch:
            self._sums[0] += 1
            if self._kept_error is None:
                self._sums[1] += decibels(self.network, example)
            if self._is_choosing:
                self._sums[2] += decibels(self.average, example)

    @property
    def _is_choosing(self) -> bool:
        return self.trainer.state.fn == "fit" and not self.trainer.sanity_checking

    def on_validation_epoch_end(self) -> None:
        """Every rank sees the same sums, and so makes the same choice."""
        count, kept, latest = self.trainer.strategy.reduce(self._sums, reduce_op="sum").tolist()
        if self._kept_error is None and not self.trainer.sanity_checking:
            self._kept_error = kept / count
        if self._kept_error is None:
            return
        if self._is_choosing:
            self.log("val/latest_error", latest / count, sync_dist=True)
            self._validations_without_gain += 1
            if latest / count < self._kept_error:  # False for NaN, so a run that diverges does no harm.
                self.network.load_state_dict(self.average.state_dict())
                self._gain += self._kept_error - latest / count
                self._kept_error, self._validations_without_gain = latest / count, 0
            if self.patience is not None and self._validations_without_gain >= self.patience:
                self.trainer.should_stop = True
        self.log_dict({"val/error": self._kept_error, "val/gain": self._gain}, prog_bar=True, sync_dist=True)

    def on_train_end(self) -> None:
        if self._gain > 0:
            self.print(f"the new weights predict held-out measurements {self._gain:.3g} dB better")
        else:
            self.print("no weights predicted held-out measurements better, so the starting ones are kept")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[_STATE] = {"gain": self._gain, "validations_without_gain": self._validations_without_gain}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if _STATE not in checkpoint:
            raise InputError("the checkpoint is of a supervised run; give it as --model.start_from instead")
        self._gain = checkpoint[_STATE]["gain"]
        self._validations_without_gain = checkpoint[_STATE]["validations_without_gain"]


def _trained_cascade(source: str, modality: str) -> Network:
    path = SHIPPED / f"cascade-{modality}.safetensors" if source == "cascade" else Path(source)
    weights = Weights.read(path)
    if (found := (weights.header["role"], weights.header["modality"])) != ("cascade", modality):
        raise InputError(
            f"{source} holds the {found[0]} for {found[1].upper()}; start from a cascade for {modality.upper()}"
        )
    return weights.build()
