"""Training the U-Net post-processor."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from lightning_recon.datamodules.slices import Example
from lightning_recon.errors import require_choice, require_positive
from lightning_recon.modules.patches import random_patches
from lightning_recon.modules.prepared import Prepared, Preparer
from lightning_recon.modules.runtime import in_float32
from lightning_recon.modules.training import NetworkModule, Optimizer, own_network
from lightning_recon.networks.base import channel_count
from lightning_recon.networks.own import NetworkChoice
from lightning_recon.networks.unet import PRESETS, UNet
from lightning_recon.physics.intensity import unit_of


@dataclass(eq=False)
class PatchPairs(Prepared):
    """`pairs` `(N, 2, H, W)`: each patch of the true image, and the same patch of the network's input."""

    pairs: Tensor


class UNetModule(NetworkModule):
    """Learns the true image from the direct reconstruction of simulated measurements.

    Args:
        modality: ct or mri. The command line takes it from the data.
        preset: `paper` is the MRI paper's appendix A, `fbpconvnet` the CoIL paper's baseline, `wavresnet`
            works on directional wavelet bands, and `compact` trains on a CPU.
        patch_size: side of a training patch. Patches are cut after the whole slice is reconstructed.
        patches_per_slice: patches cut from each slice of a batch.
        optimizer: muon or adam. By default muon, and adam for your own network.
        learning_rate: the peak rate: 0.01, or 0.001 for your own network with Adam.
            With Adam the presets need about 3e-4.
        network: your own `nn.Module` in place of the preset, as package.module.Class. In Python also a class
            or an instance.
        network_args: its constructor's arguments, as plain values. The weights file records them.
    """

    role = "unet"

    def __init__(
        self,
        modality: str = "ct",
        preset: Literal["compact", "paper", "fbpconvnet", "wavresnet"] = "compact",
        patch_size: int = 128,
        patches_per_slice: int = 3,
        optimizer: Optimizer | None = None,
        learning_rate: float | None = None,
        network: NetworkChoice | None = None,
        network_args: dict[str, Any] | None = None,
    ) -> None:
        require_choice("preset", preset, PRESETS)
        require_positive("patch_size", patch_size)
        require_positive("patches_per_slice", patches_per_slice)
        own = own_network(network, network_args, self.role, modality)
        super().__init__(own or UNet(channel_count(modality), preset), modality, optimizer, learning_rate)
        self.save_hyperparameters(ignore="network")
        self.patch_size, self.patches_per_slice = patch_size, patches_per_slice

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images)

    def preparer(self) -> Preparer:
        return partial(_patch_pairs, self.patch_size, self.patches_per_slice)

    @in_float32
    def training_step(self, batch: list[Example] | list[PatchPairs], batch_idx: int) -> Tensor:
        truth, given = torch.cat([one.pairs for one in self.prepared(batch)]).unbind(1)
        # The root keeps the noisiest scans from outweighing the rest.
        loss = ((self(given) - truth).abs().square().mean(dim=(1, 2)) + 1e-6).sqrt().mean()
        self.log_losses({"train/loss": loss}, len(truth))
        return loss

    @in_float32
    def validation_step(self, batch: list[Example], batch_idx: int) -> None:
        for example in batch:
            truth, given = self.prepare_here(_whole_pair, example).pairs[0]
            self.score(given, self(given[None])[0], truth, batch_idx)


def _whole_pair(example: Example) -> PatchPairs:
    scan = example.scan()
    given = scan.operator.unet_input(scan.data)
    return PatchPairs(torch.stack([example.image, given])[None] / unit_of(given))


def _patch_pairs(size: int, count: int, example: Example) -> PatchPairs:
    whole = _whole_pair(example).pairs[0]
    return PatchPairs(random_patches(whole, size, count, np.random.default_rng(example.seed)))
