"""Training the cascade, stage by stage or end to end."""

from collections import deque
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, cast

import numpy as np
import torch
from torch import Tensor

from lightning_recon.datamodules.slices import Example
from lightning_recon.errors import InputError, require_choice, require_positive
from lightning_recon.methods.learned.cascade import start_cascade
from lightning_recon.methods.learned.ct_unrolling import CtUnrolling, coarse_problem, shrunk
from lightning_recon.methods.learned.unrolling import RECIPES, Unrolling
from lightning_recon.methods.problem import Problem
from lightning_recon.modules.pool import Delivery, Running, Start, Supplier, without_weights
from lightning_recon.modules.prepared import Prepared, Preparer
from lightning_recon.modules.runtime import in_float32
from lightning_recon.modules.training import NetworkModule, Optimizer, start_from_weights, zero_loss
from lightning_recon.networks.base import channel_count, to_channels
from lightning_recon.networks.cascade import CT_RECIPE, CascadeNet
from lightning_recon.pretrained.weights import KEY

_STAGES = {"ct": 6, "mri": 10}
_RECIPES = {"ct": CT_RECIPE, "mri": 2}
_GOOD_ENOUGH = {"ct": 3e-5, "mri": 1e-5}
"""Added to the relative squared error before its logarithm, so that gains on a nearly exact image count less."""
_EARLIER_STAGES_WEIGHT = 0.2
"""In the end-to-end loss, the weight of the mean over all stages, where the last stage has 1."""


@dataclass(eq=False)
class WholeRun(Prepared):
    """A reconstruction to differentiate from end to end, and the true image.

    Attributes:
        unrolling: of `problem`, or of its coarse copy if that comes first.
        problem: what is left to solve after such a copy.
    """

    unrolling: Unrolling
    problem: Problem | None
    truth: Tensor


def _whole_run(recipe: int, mri_rows: int, example: Example) -> WholeRun:
    example = example.coarsened() if example.modality == "ct" else example.strip(mri_rows)
    problem, network = Problem.of(example.scan()), without_weights(recipe)
    if recipe == CT_RECIPE and (coarse := coarse_problem(problem)):
        return WholeRun(start_cascade(coarse, network), problem, example.image)
    return WholeRun(start_cascade(problem, network), None, example.image)


class CascadeModule(NetworkModule):
    """The one network that all stages share.

    `stagewise` keeps a pool of running reconstructions and trains on patches of them, with no gradient
    from one stage to the one before. It is many times cheaper. `end-to-end` differentiates the final
    image through every stage and data step, and suits fine-tuning.

    Args:
        modality: ct or mri. The command line takes it from the data.
        mode: stagewise or end-to-end.
        widths: channels at each level of the U-Net.
        stages: by default 6 for CT and 10 for MRI, or as many as the checkpoint that is resumed has.
        start_from: weights or a checkpoint to fine-tune, or `cascade` for the shipped ones.
        patch_size: side of a patch. End to end, MR slices are cut to this many rows; CT slices stay whole.
        patches: patches in a stagewise step.
        pool_size: running reconstructions.
        advance_every: stagewise steps for each stage that one of them moves on.
        optimizer: muon or adam.
        learning_rate: the peak rate.
    """

    role = "cascade"
    weight_decay = 0.03

    def __init__(
        self,
        modality: str = "ct",
        mode: Literal["stagewise", "end-to-end"] = "stagewise",
        widths: tuple[int, ...] = (48, 64, 96),
        stages: int | None = None,
        start_from: str | None = None,
        patch_size: int = 96,
        patches: int = 8,
        pool_size: int = 48,
        advance_every: int = 5,
        optimizer: Optimizer = "muon",
        learning_rate: float = 0.005,
    ) -> None:
        require_choice("mode", mode, ("stagewise", "end-to-end"))
        require_choice("modality", modality, _STAGES)
        sizes = {
            "stages": stages,
            "patch_size": patch_size,
            "patches": patches,
            "pool_size": pool_size,
            "advance_every": advance_every,
        }
        for name, size in sizes.items():
            require_positive(name, size)
        if stages == 1 and modality == "ct":
            raise InputError("stages is 1, and CT's first stage is TV; give at least 2")
        self.stages = stages or _STAGES[modality]
        network = CascadeNet(channel_count(modality), widths, self.stages, _RECIPES[modality])
        if start_from is not None:
            start_from_weights(network, start_from, modality)
        if mode == "stagewise":
            network.disable_memory()
        super().__init__(network, modality, optimizer, learning_rate)
        self.save_hyperparameters()
        self.mode, self.patch_size, self.patches = mode, patch_size, patches
        self.pool_size, self.advance_every = pool_size, advance_every
        self._pool: list[Running] = []
        self._waiting: deque[Start] = deque(maxlen=pool_size)
        self._stages_given = stages is not None

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Go on with the checkpoint's data step and, unless a number was given, its stages. Defaults may differ."""
        header = checkpoint.get(KEY, {})
        if header.get("role") == self.role:
            recipe = header["config"].get("recipe", 1)
            require_choice("the checkpoint's recipe", str(recipe), list(map(str, RECIPES)))
            if not self._stages_given:
                self.stages = header["config"]["stages"]
            if (recipe == CT_RECIPE) != (self.network.config["recipe"] == CT_RECIPE):
                cast(CascadeNet, self.network).rebuild(recipe)
            self.network.config.update(recipe=recipe, stages=self.stages)
        super().on_load_checkpoint(checkpoint)

    def forward(self, unrolling: Unrolling, until: int | None = None) -> list[Tensor]:
        """The image after each further stage."""
        images, unrolling.network = [], self.network
        while unrolling.stage < (until or unrolling.last_stage(self.stages)):
            unrolling.advance(unrolling.data_step())
            images.append(unrolling.result)
        return images

    def preparer(self) -> Preparer:
        recipe = self.network.config["recipe"]
        if self.mode == "end-to-end":
            return partial(_whole_run, recipe, self.patch_size)
        usual_last_stage = (self._least_last_stage + self.stages) / 2
        turns = max(1, usual_last_stage - (self.modality == "ct"))
        batch_size = getattr(getattr(self._trainer, "datamodule", None), "batch_size", 1)
        return Supplier(recipe, self.pool_size, int(turns * self.advance_every), batch_size)

    @in_float32
    def training_step(self, batch: list[Example] | list[Delivery] | list[WholeRun], batch_idx: int) -> Tensor:
        if self.mode == "stagewise":
            loss = self._stagewise(batch, batch_idx)
        else:
            loss = torch.stack([self._end_to_end(run) for run in self.prepared(batch)]).mean()
        self.log_losses({"train/loss": loss}, len(batch))
        return loss

    @in_float32
    def validation_step(self, batch: list[Example], batch_idx: int) -> None:
        for start in map(self._start_here, batch):
            unrolling = start.unrolling
            self.score(unrolling.x, self(unrolling)[-1] / unrolling.unit, start.truth, batch_idx)

    @property
    def _least_last_stage(self) -> int:
        return (self.stages + 1) // 2

    def _start_here(self, example: Example) -> Start:
        return self.prepare_here(partial(Start.of, recipe=self.network.config["recipe"]), example)

    def _stagewise(self, batch: list[Any], batch_idx: int) -> Tensor:
        """Update the pool of reconstructions, and return the loss of one learned step on patches of them."""
        rng = np.random.default_rng(batch[0].seed)
        self._waiting += [one.start.unshared() for one in batch if isinstance(one, Delivery) and one.start]
        if len(self._pool) < self.pool_size and (admitted := self._admit(batch[0], rng)):
            self._pool.append(admitted)
        elif not self._pool:  # The loader was in use before this run, and its next start is yet to come.
            return zero_loss(self)
        elif batch_idx % self.advance_every == 0:
            oldest = self._pool.pop(0)
            # A finished reconstruction stays for another turn if no new one has come.
            self._pool.append(
                (self._admit(batch[0], rng) or oldest) if oldest.is_finished else oldest.advanced()
            )
        chosen = [self._pool[index] for index in rng.integers(len(self._pool), size=self.patches)]
        patches = torch.cat([one.patch(self.patch_size, rng) for one in chosen])
        patches = patches.flip([axis for axis in (-2, -1) if rng.random() < 0.5])
        channels = channel_count(self.modality)
        update = self.network(patches[:, channels:], torch.stack([one.step.conditions for one in chosen]))
        errors = (to_channels(update) - patches[:, :channels]).square().sum(dim=1).mean(dim=(1, 2))
        # Relative to each slice's error before the step, so that a decibel counts the same everywhere.
        return (errors / torch.stack([one.error for one in chosen])).mean()

    def _admit(self, first: Example | Delivery, rng: np.random.Generator) -> Running | None:
        """Return a new reconstruction, if there is one. They end at different stages, so the pool holds a mix."""
        if isinstance(first, Example):
            self._waiting.append(self._start_here(first))
        if not self._waiting:
            return None
        start, filling = self._waiting.popleft(), len(self._pool) < self.pool_size - 1
        start.unrolling.network = self.network
        return Running.paused(
            start, int(rng.integers(1 if filling else self._least_last_stage, self.stages + 1))
        )

    def _end_to_end(self, run: WholeRun) -> Tensor:
        """Return the loss of a whole reconstruction, averaged with that of its coarse copy if it has one."""
        images, brightness = self(run.unrolling), run.unrolling.problem.brightness
        if run.problem is None:
            return self._log_error(images, run.truth, brightness)
        fine = self(CtUnrolling(run.problem, self.network, images[-1]))
        return (
            self._log_error(images, shrunk(run.truth), brightness)
            + self._log_error(fine, run.truth, brightness)
        ) / 2

    def _log_error(self, images: list[Tensor], truth: Tensor, brightness: float) -> Tensor:
        """The logarithm of the last image's error, and a little of the earlier ones'."""
        errors = torch.stack([(image - truth).abs().square().mean() for image in images])
        logarithms = (errors / brightness**2 + _GOOD_ENOUGH[self.modality]).log()
        return logarithms[-1] + _EARLIER_STAGES_WEIGHT * logarithms.mean()
