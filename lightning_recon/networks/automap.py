"""AUTOMAP: fully connected layers from the samples to the image, and then convolutions (Zhu et al., 2018)."""

import torch
from torch import Tensor, nn

from lightning_recon.networks.base import Network, fast_layout, fast_math, from_channels
from lightning_recon.physics.linear_algebra import norm, single_precision
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.probing import random_array

_SAME_SAMPLING = 1e-3
"""The relative difference between two signatures up to which only rounding tells them apart."""


def measured_values(operator: Operator, data: Tensor) -> Tensor:
    """Return one image's measured samples as a real vector."""
    measured = operator.measured_entries(data.device)
    samples = single_precision(data if measured is None else data[measured])
    return (torch.view_as_real(samples) if samples.is_complex() else samples).flatten()


def signature_of(operator: Operator, channels: int, device: torch.device) -> Tensor:
    """Return what the operator measures of one fixed random image, which tells any two samplings apart."""
    dtype = torch.complex64 if channels == 2 else torch.float32
    return measured_values(operator, operator(random_array(operator.image_shape, dtype, device, 0)))


def parameter_count(channels: int, pixels: int, samples: int) -> int:
    """Of the fully connected layers. The convolutions are negligible beside them."""
    return pixels * (samples + channels * pixels)


class AutomapNet(Network):
    """Takes `(B, samples)` measured values of images of brightness 1, and gives those `(B, H, W)` images.

    Args:
        channels: 1 for real images, 2 for complex ones.
        filters: of each convolution.

    Attributes:
        signature: of the operator that it is trained for.
        mean, spread: of each sample over typical objects. They standardise the input.
    """

    signature: Tensor
    mean: Tensor
    spread: Tensor

    def __init__(self, channels: int, height: int, width: int, samples: int, filters: int) -> None:
        super().__init__(channels=channels, height=height, width=width, samples=samples, filters=filters)
        pixels = height * width
        self.transform = nn.Sequential(
            nn.Linear(samples, pixels),
            nn.Tanh(),
            nn.Linear(pixels, channels * pixels),
            nn.Tanh(),
            nn.Unflatten(1, (channels, height, width)),
        )
        self.autoencoder = nn.Sequential(
            nn.Conv2d(channels, filters, 5, padding=2),
            nn.ReLU(),
            nn.Conv2d(filters, filters, 5, padding=2),
            nn.ReLU(),
            nn.Conv2d(filters, channels, 7, padding=3),
        )
        for name in ("signature", "mean", "spread"):
            self.register_buffer(name, torch.ones(samples))

    def forward(self, values: Tensor) -> Tensor:
        features = self.transform((values - self.mean) / self.spread)
        with fast_math(values.device):
            return from_channels(self.autoencoder(fast_layout(features)).float())

    def scale_of(self, signature: Tensor) -> float | None:
        """Return how many times its own operator another one is, or `None` if that one samples differently.

        Another pixel size, for one, only scales the data.
        """
        if signature.shape != self.signature.shape:
            return None
        scale = norm(signature) / norm(self.signature)
        return scale if norm(signature - scale * self.signature) < _SAME_SAMPLING * norm(signature) else None
