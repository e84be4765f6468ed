"""Training the cascade, stage by stage or end to end."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from lightning_recon.datamodules.slices import Example
from lightning_recon.errors import InputError, require_choice, require_positive
from lightning_recon.methods.holdout import Holdout
from lightning_recon.methods.learned.cascade import DEFAULTS, start_cascade
from lightning_recon.methods.learned.unrolling import RECIPES, Step, Unrolling
from lightning_recon.methods.problem import Problem
from lightning_recon.modules.patches import random_patches
from lightning_recon.modules.runtime import in_float32
from lightning_recon.modules.training import NetworkModule, Optimizer, start_from_weights
from lightning_recon.networks.base import Network, channel_count, to_channels
from lightning_recon.networks.cascade import CascadeNet
from lightning_recon.pretrained.weights import KEY

_STAGES = {"ct": 6, "mri": 10}
_RECIPES = {"ct": 1, "mri": 2}
_AS_AUTO = 0.75
"""The share of CT examples whose first stages lack the views that `auto` holds out."""
_GOOD_ENOUGH = {"ct": 3e-5, "mri": 1e-5}
"""A squared error, over the brightness, below which a decibel counts less."""


@dataclass
class _Running:
    """A reconstruction in the pool, paused before its next learned step.

    Attributes:
        planes: the true image's magnitude, the update that would be ideal, and the step's features.
        error: the mean square of that update.
    """

    unrolling: Unrolling
    truth: Tensor
    last_stage: int
    step: Step
    planes: Tensor
    error: float

    @classmethod
    def paused(cls, unrolling: Unrolling, truth: Tensor, last_stage: int) -> "_Running":
        step = unrolling.data_step()
        ideal = (truth - step.base) / step.scale
        planes = torch.cat([truth.abs()[None], to_channels(ideal[None])[0], step.features])
        return cls(unrolling, truth, last_stage, step, planes, float(ideal.abs().square().mean()) + 1e-4)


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
        super().__init__(network, modality, optimizer, learning_rate)
        self.save_hyperparameters()
        self.mode, self.patch_size, self.patches = mode, patch_size, patches
        self.pool_size, self.advance_every = pool_size, advance_every
        self._pool: list[_Running] = []
        self._stages_given = stages is not None

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Go on with the checkpoint's data step and, unless a number was given, its stages. Defaults may differ."""
        header = checkpoint.get(KEY, {})
        if header.get("role") == self.role:
            recipe = header["config"].get("recipe", 1)
            require_choice("the checkpoint's recipe", str(recipe), list(map(str, RECIPES)))
            if not self._stages_given:
                self.stages = header["config"]["stages"]
            self.network.config.update(recipe=recipe, stages=self.stages)
        super().on_load_checkpoint(checkpoint)

    def forward(self, unrolling: Unrolling, until: int | None = None) -> list[Tensor]:
        """The image after each further stage."""
        images = []
        while unrolling.stage < (until or self.stages):
            unrolling.advance(unrolling.data_step())
            images.append(unrolling.image)
        return images

    @in_float32
    def training_step(self, batch: list[Example], batch_idx: int) -> Tensor:
        rng = np.random.default_rng(batch[0].seed)
        if self.mode == "stagewise":
            loss = self._stagewise(batch[0], batch_idx, rng)
        else:
            loss = torch.stack([self._end_to_end(example, rng) for example in batch]).mean()
        self.log("train/loss", loss, prog_bar=True, batch_size=len(batch))
        return loss

    @in_float32
    def validation_step(self, batch: list[Example], batch_idx: int) -> None:
        for unrolling, truth in (_begin(example, self.network) for example in batch):
            self.score(unrolling.x, self(unrolling)[-1] / unrolling.unit, truth, batch_idx)

    def _stagewise(self, example: Example, batch_idx: int, rng: np.random.Generator) -> Tensor:
        if len(self._pool) < self.pool_size:
            self._pool.append(self._admit(example, rng))
        elif batch_idx % self.advance_every == 0:
            oldest = self._pool.pop(0)
            if oldest.unrolling.stage + 1 < oldest.last_stage:
                with torch.no_grad():
                    oldest.unrolling.advance(oldest.step)
                self._pool.append(_Running.paused(oldest.unrolling, oldest.truth, oldest.last_stage))
            else:
                self._pool.append(self._admit(example, rng))
        chosen = [self._pool[index] for index in rng.integers(len(self._pool), size=self.patches)]
        patches = torch.cat([random_patches(one.planes, self.patch_size, 1, rng) for one in chosen])
        patches = patches.flip([axis for axis in (-2, -1) if rng.random() < 0.5])
        channels = channel_count(self.modality)
        update = self.network(
            patches[:, 1 + channels :], torch.stack([one.step.conditions for one in chosen])
        )
        errors = (to_channels(update) - patches[:, 1 : 1 + channels]).square().sum(dim=1).mean(dim=(1, 2))
        # Relative to each slice's error before the step, so that a decibel counts the same everywhere.
        return (errors / errors.new_tensor([one.error for one in chosen])).mean()

    def _admit(self, example: Example, rng: np.random.Generator) -> _Running:
        """Reconstructions end at different stages, so the pool always holds a mix of stages."""
        filling = len(self._pool) < self.pool_size - 1
        last_stage = int(rng.integers(1 if filling else (self.stages + 1) // 2, self.stages + 1))
        return _Running.paused(*_begin(example, self.network), last_stage)

    def _end_to_end(self, example: Example, rng: np.random.Generator) -> Tensor:
        example = example.strip(self.patch_size) if self.modality == "mri" else example.coarsened()
        problem = Problem.of(example.scan())
        if self.modality == "ct" and rng.random() < _AS_AUTO and (holdout := Holdout.of(problem)):
            trial, unrolling = start_cascade(holdout.kept, self.network), Unrolling(problem, self.network)
            images = self(trial, min(self.stages, 1 + DEFAULTS["ct"].trial_stages))
            unrolling.take_over(trial)
        else:
            images, unrolling = [], start_cascade(problem, self.network)
        errors = [(image - example.image).abs().square().mean() for image in images + self(unrolling)]
        decibels = (torch.stack(errors) / problem.brightness**2 + _GOOD_ENOUGH[self.modality]).log()
        return decibels[-1] + 0.2 * decibels.mean()


def _begin(example: Example, network: Network) -> tuple[Unrolling, Tensor]:
    """With the true image in the unrolling's unit."""
    example = example.coarsened()
    unrolling = start_cascade(Problem.of(example.scan()), network)
    return unrolling, example.image / unrolling.unit
