"""Training a cycleGAN on unpaired low-dose and routine-dose CT images."""

from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn
from torchmetrics import MeanMetric

from lightning_recon.datamodules.module import ReconDataModule
from lightning_recon.datamodules.slices import Example
from lightning_recon.datamodules.unpaired import UnpairedDoseDataModule
from lightning_recon.errors import InputError, require_positive
from lightning_recon.modules.patches import random_patches
from lightning_recon.modules.prepared import Prepared, Preparer
from lightning_recon.modules.runtime import in_float32
from lightning_recon.modules.training import NetworkModule
from lightning_recon.networks.cyclegan import NOISE, DoseGenerator, TextureDiscriminator
from lightning_recon.physics.intensity import unit_of

_BETAS = (0.5, 0.999)
"""Adam's, as usual for a GAN: with more momentum the two players overshoot each other."""
_SMALLEST_PATCH = 8
"""The discriminator halves a patch three times."""


@dataclass(eq=False)
class UnpairedPatches(Prepared):
    """`(N, H, W)` patches at each dose, of brightness 1."""

    low: Tensor
    routine: Tensor


def _unpaired_patches(size: int, count: int, example: Example) -> UnpairedPatches:
    rng = np.random.default_rng(example.seed)

    def patches(image: Tensor) -> Tensor:
        cut = random_patches(image[None] / unit_of(image), size, count, rng)[:, 0]
        cut = cut.flip([axis for axis in (-2, -1) if rng.random() < 0.5])
        return cut.mT.contiguous() if rng.random() < 0.5 else cut

    return UnpairedPatches(patches(cast(Tensor, example.low_dose)), patches(example.image))


class CycleGanModule(NetworkModule):
    """Two generators between the doses and a discriminator for each, with least-squares, cycle and identity losses.

    As in `CganModule` all learn from one summed loss, in which each side sees the other as fixed. The weights file
    holds the generator from low to routine dose, and the checkpoint all four.

    Args:
        modality: ct. The command line takes it from the data.
        patch_size: side of a training patch.
        patches_per_slice: patches cut from each slice of a batch, at each dose.
        cycle_weight: of the error after going to the other dose and back, in units of about 30 HU.
        identity_weight: of a generator's change to images that already have its dose, in the same units.
        learning_rate: Adam's peak rate.
    """

    role = "cyclegan"

    def __init__(
        self,
        modality: str = "ct",
        patch_size: int = 48,
        patches_per_slice: int = 2,
        cycle_weight: float = 0.3,
        identity_weight: float = 0.15,
        learning_rate: float = 1e-3,
    ) -> None:
        if modality != "ct":
            raise InputError("the cycleGAN is for low-dose CT, and these data are MRI; give CT images")
        if patch_size < _SMALLEST_PATCH:
            raise InputError(f"patch_size is {patch_size}; give at least {_SMALLEST_PATCH}")
        require_positive("patches_per_slice", patches_per_slice)
        require_positive("cycle_weight", cycle_weight)
        require_positive("identity_weight", identity_weight)
        super().__init__(DoseGenerator(), modality, "adam", learning_rate)
        self.save_hyperparameters()
        self.to_low = DoseGenerator()
        self.routine_judge, self.low_judge = TextureDiscriminator(), TextureDiscriminator()
        self.patch_size, self.patches_per_slice = patch_size, patches_per_slice
        self.cycle_weight, self.identity_weight = cycle_weight, identity_weight
        self.change = MeanMetric()

    def setup(self, stage: str) -> None:
        super().setup(stage)
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, ReconDataModule) and not isinstance(data, UnpairedDoseDataModule):
            raise InputError("the cycleGAN needs images at two doses; use UnpairedDoseDataModule")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = super().configure_optimizers()
        optimizer.param_groups[0]["betas"] = _BETAS
        return optimizer

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images)

    def preparer(self) -> Preparer:
        return partial(_unpaired_patches, self.patch_size, self.patches_per_slice)

    @in_float32
    def training_step(self, batch: list[Example] | list[UnpairedPatches], batch_idx: int) -> Tensor:
        batch = self.prepared(batch)
        low, routine = (torch.cat([getattr(one, dose) for one in batch]) for dose in ("low", "routine"))
        there = _losses(low, routine, self.network, self.to_low, self.routine_judge)
        back = _losses(routine, low, self.to_low, self.network, self.low_judge)
        fooling, judging, cycle, identity = there + back
        loss = fooling + self.cycle_weight * cycle + self.identity_weight * identity
        terms = {"adversarial": fooling, "discriminator": judging, "cycle": cycle, "identity": identity}
        self.log_losses({f"train/{name}": one for name, one in (terms | {"loss": loss}).items()}, len(low))
        return loss + judging

    def on_validation_epoch_start(self) -> None:
        super().on_validation_epoch_start()
        self.change.reset()

    @in_float32
    def validation_step(self, batch: list[Example], batch_idx: int) -> None:
        """An example without `low_dose` is a low-dose slice that has no reference."""
        for example in batch:
            low = example.image if example.low_dose is None else example.low_dose
            unit = unit_of(low)
            estimate = self(low[None] / unit)[0]
            self.change.update((estimate - low / unit).square().mean().sqrt())
            if example.low_dose is not None:
                self.score(low / unit, estimate, example.image / unit, batch_idx)

    def on_validation_epoch_end(self) -> None:
        """Log the root mean square change over the brightness, and the scores if any slice had a reference."""
        self.change.update(0.0, weight=0.0)  # A rank may have had no slice.
        self.log("val/change", self.change.compute(), prog_bar=True, sync_dist=True)
        if self.trainer.strategy.reduce_boolean_decision(self.scores["psnr"].update_called, all=False):
            super().on_validation_epoch_end()


def _losses(source: Tensor, target: Tensor, there: nn.Module, back: nn.Module, judge: nn.Module) -> Tensor:
    """Return the adversarial, discriminator, cycle and identity losses of the way from `source` to `target`'s dose."""
    fake, same = there(torch.cat([source, target])).chunk(2)
    frozen = {name: parameter.detach() for name, parameter in judge.named_parameters()}
    fooling = (torch.func.functional_call(judge, frozen, fake) - 1).square().mean()
    of_real, of_fake = judge(torch.cat([target, fake.detach()])).chunk(2)
    judging = ((of_real - 1).square() + of_fake.square()).mean() / 2
    cycle, identity = ((a - b).abs().mean() / NOISE for a, b in ((back(fake), source), (same, target)))
    return torch.stack([fooling, judging, cycle, identity])
