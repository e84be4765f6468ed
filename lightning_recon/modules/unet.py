"""Training the U-Net post-processor."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from lightning_recon.datamodules.slices import Example
from lightning_recon.errors import require_choice, require_positive
from lightning_recon.methods.learned.unet import network_input
from lightning_recon.modules.patches import random_patches
from lightning_recon.modules.runtime import in_float32
from lightning_recon.modules.training import NetworkModule, Optimizer
from lightning_recon.networks.base import channel_count
from lightning_recon.networks.unet import PRESETS, UNet
from lightning_recon.physics.intensity import unit_of


class UNetModule(NetworkModule):
    """Learns the true image from the direct reconstruction of simulated measurements.

    Args:
        modality: ct or mri. The command line takes it from the data.
        preset: `paper` is the MRI paper's appendix A, `fbpconvnet` the CoIL paper's baseline, and
            `compact` trains on a CPU.
        patch_size: side of a training patch. Patches are cut after the whole slice is reconstructed.
        patches_per_slice: patches cut from each slice of a batch.
        optimizer: muon or adam.
        learning_rate: the peak rate. Adam needs about 3e-4.
    """

    role = "unet"

    def __init__(
        self,
        modality: str = "ct",
        preset: Literal["compact", "paper", "fbpconvnet"] = "compact",
        patch_size: int = 128,
        patches_per_slice: int = 3,
        optimizer: Optimizer = "muon",
        learning_rate: float = 0.01,
    ) -> None:
        require_choice("preset", preset, PRESETS)
        require_positive("patch_size", patch_size)
        require_positive("patches_per_slice", patches_per_slice)
        super().__init__(UNet(channel_count(modality), preset), modality, optimizer, learning_rate)
        self.save_hyperparameters()
        self.patch_size, self.patches_per_slice = patch_size, patches_per_slice

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images)

    @in_float32
    def training_step(self, batch: list[Example], batch_idx: int) -> Tensor:
        rng = np.random.default_rng(batch[0].seed)
        patches = [
            random_patches(_pair(example), self.patch_size, self.patches_per_slice, rng) for example in batch
        ]
        truth, given = torch.cat(patches).unbind(1)
        # The root keeps the noisiest scans from outweighing the rest.
        loss = ((self(given) - truth).abs().square().mean(dim=(1, 2)) + 1e-6).sqrt().mean()
        self.log("train/loss", loss, prog_bar=True, batch_size=len(truth))
        return loss

    @in_float32
    def validation_step(self, batch: list[Example], batch_idx: int) -> None:
        for truth, given in map(_pair, batch):
            self.score(given, self(given[None])[0], truth, batch_idx)


def _pair(example: Example) -> Tensor:
    given = network_input(example.scan())
    return torch.stack([example.image, given]) / unit_of(given)
