"""Wrappers that let a user's own network be called as the package's network of the same role is."""

from typing import Any

import torch
from torch import Tensor

from lightning_recon.errors import require_choice
from lightning_recon.networks.base import Network, channel_count, from_channels, to_channels
from lightning_recon.networks.cgan import DataGenerator
from lightning_recon.networks.dncnn import WORKING_NOISE
from lightning_recon.networks.own import OwnBody, OwnModule, takes_sigma
from lightning_recon.physics.intensity import brightness


class Adapter(Network):
    """A network that is built around a user's module.

    Attributes:
        name: the dotted name of the module's class.
        arguments: its constructor's arguments.
    """

    name: str
    arguments: dict[str, Any]


class OwnDenoiser(Adapter):
    """Denoises `(B, H, W)` images of any scale, as `DnCNN` does.

    A module that takes sigma sees images of brightness 1. Any other sees them scaled to one fixed noise
    level, so that it serves every level without being told.
    """

    def __init__(self, own: OwnModule, modality: str) -> None:
        super().__init__()
        self.body = _image_body(own, modality, takes_sigma(own.module))

    def forward(self, noisy: Tensor, sigma: Tensor | float) -> Tensor:
        levels = torch.as_tensor(sigma, device=noisy.device).float().flatten().expand(len(noisy))
        if not self.body.with_sigma:
            scales = levels / WORKING_NOISE
        elif self.training:  # Patches come scaled by their whole slice's brightness.
            scales = torch.ones_like(levels)
        else:
            scales = levels.new_tensor([brightness(image) or 1.0 for image in noisy])
        change = self.body(to_channels(noisy / scales[:, None, None]), levels / scales)
        return noisy + from_channels(change) * scales[:, None, None]


class OwnPostProcessor(Adapter):
    """Cleans `(B, H, W)` direct reconstructions of brightness 1, as `UNet` does."""

    def __init__(self, own: OwnModule, modality: str) -> None:
        super().__init__()
        self.body = _image_body(own, modality)

    def forward(self, images: Tensor) -> Tensor:
        return images + from_channels(self.body(to_channels(images)))


class OwnDataGenerator(DataGenerator, Adapter):
    """The compact `DataGenerator`, with the user's module in place of its convolutions."""

    def __init__(self, own: OwnModule, modality: str) -> None:
        if modality == "mri":
            super().__init__("kspace", "compact", _image_body(own, modality))
        else:
            super().__init__("sinogram", "compact", OwnBody(own, (2, 1), 1, "sinograms"))


_ADAPTERS = {
    "denoiser": OwnDenoiser,
    "image-cgan": OwnDenoiser,
    "unet": OwnPostProcessor,
    "completion": OwnDataGenerator,
    "enhancement": OwnDataGenerator,
}


def adapt(own: OwnModule, role: str, modality: str) -> Adapter:
    """Wrap the user's module for a role, or say in one line why it cannot serve."""
    require_choice("role of an own network", role, _ADAPTERS)
    adapter: Adapter = _ADAPTERS[role](own, modality)
    adapter.name, adapter.arguments = own.name, own.arguments
    return adapter


def _image_body(own: OwnModule, modality: str, with_sigma: bool = False) -> OwnBody:
    channels = channel_count(modality)
    meaning = "CT" if channels == 1 else "MRI, whose channels are the real and imaginary parts"
    return OwnBody(own, (channels,), channels, meaning, with_sigma)
