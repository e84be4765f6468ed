"""Training the denoiser that plug-and-play methods use."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from lightning_recon.datamodules.slices import Example
from lightning_recon.errors import require_choice, require_positive
from lightning_recon.modules.patches import random_patches, unit_noise
from lightning_recon.modules.prepared import Prepared, Preparer
from lightning_recon.modules.runtime import in_float32
from lightning_recon.modules.training import NetworkModule, Optimizer, own_network
from lightning_recon.networks.base import channel_count
from lightning_recon.networks.dncnn import PRESETS, DnCNN
from lightning_recon.networks.own import NetworkChoice
from lightning_recon.physics.intensity import brightness


@dataclass(eq=False)
class NoisyPatches(Prepared):
    """`pairs` `(N, 2, H, W)` of a clean patch and its noisy copy, and their noise levels `sigma` `(N,)`."""

    pairs: Tensor
    sigma: Tensor


def _noisy_patches(size: int, count: int, noise_range: tuple[float, float], example: Example) -> NoisyPatches:
    rng = np.random.default_rng(example.seed)
    clean = random_patches(example.image[None] / (brightness(example.image) or 1), size, count, rng)
    low, high = map(math.log, sorted(noise_range))
    sigma = torch.from_numpy(np.exp(rng.uniform(low, high, count))).to(clean.real)
    noisy = clean + sigma[:, None, None, None] * unit_noise(clean, example.seed)
    return NoisyPatches(torch.cat([clean, noisy], dim=1), sigma)


class DnCNNModule(NetworkModule):
    """DnCNN on patches with added Gaussian noise: equations 4 and 7 of the MRI paper.

    Args:
        modality: ct or mri. The command line takes it from the data.
        preset: `paper` is the published 17 layers; `compact` trains and runs faster on a CPU.
        noise_range: noise levels relative to the object's brightness, drawn evenly in their logarithm.
        patch_size: side of a training patch.
        patches_per_slice: patches cut from each slice of a batch.
        optimizer: muon or adam. By default muon, and adam for your own network.
        learning_rate: the peak rate: 0.01, or 0.001 for your own network with Adam.
            With Adam the presets need about 1e-3.
        network: your own `nn.Module` in place of the preset, as package.module.Class. In Python also a class
            or an instance.
        network_args: its constructor's arguments, as plain values. The weights file records them.
    """

    role = "denoiser"

    def __init__(
        self,
        modality: str = "ct",
        preset: Literal["compact", "paper"] = "compact",
        noise_range: tuple[float, float] = (0.01, 0.4),
        patch_size: int = 64,
        patches_per_slice: int = 4,
        optimizer: Optimizer | None = None,
        learning_rate: float | None = None,
        network: NetworkChoice | None = None,
        network_args: dict[str, Any] | None = None,
    ) -> None:
        require_choice("preset", preset, PRESETS)
        require_positive(
            "the least of noise_range, patch_size and patches_per_slice",
            min(*noise_range, patch_size, patches_per_slice),
        )
        own = own_network(network, network_args, self.role, modality)
        denoiser = own or DnCNN(channel_count(modality), **PRESETS[preset])
        super().__init__(denoiser, modality, optimizer, learning_rate)
        self.save_hyperparameters(ignore="network")
        self.noise_range, self.patch_size, self.patches_per_slice = noise_range, patch_size, patches_per_slice

    def forward(self, noisy: Tensor, sigma: Tensor | float) -> Tensor:
        return self.network(noisy, sigma)

    def preparer(self) -> Preparer:
        return partial(_noisy_patches, self.patch_size, self.patches_per_slice, self.noise_range)

    @in_float32
    def training_step(self, batch: list[Example] | list[NoisyPatches], batch_idx: int) -> Tensor:
        parts = self.prepared(batch)
        clean, noisy = torch.cat([one.pairs for one in parts]).unbind(1)
        sigma = torch.cat([one.sigma for one in parts])
        denoised = self(noisy, sigma)
        # The best possible squared error grows about as sigma, so this weighs all levels alike.
        loss = ((denoised - clean).abs().square().mean(dim=(1, 2)) / sigma).mean()
        self.log_losses({"train/loss": loss}, len(clean))
        return loss

    @in_float32
    def validation_step(self, batch: list[Example], batch_idx: int) -> None:
        for example in batch:
            sigma = math.sqrt(math.prod(self.noise_range)) * (brightness(example.image) or 1)
            noisy = example.image + sigma * unit_noise(example.image, example.seed)
            self.score(noisy, self(noisy[None], sigma)[0], example.image, batch_idx)
