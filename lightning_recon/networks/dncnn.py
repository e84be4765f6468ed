"""DnCNN: a plain residual stack of convolutions that removes Gaussian noise."""

from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_recon.networks.base import (
    Network,
    from_channels,
    pad_to_multiple,
    to_channels,
)
from lightning_recon.networks.convolution import convolution_math, convolve

PRESETS: dict[str, dict[str, Any]] = {
    "paper": {"depth": 17, "width": 32, "fold": 1, "positive": True},
    "compact": {"depth": 12, "width": 48, "fold": 2, "positive": False},
}
WORKING_NOISE = 0.25
"""The noise level that inputs are scaled to."""
_SLOPE = 0.01
"""The leaky ReLU's slope below zero."""


class DnCNN(Network):
    """The denoiser of appendix B of the MRI paper, with a noise level.

    The input is scaled so that its noise always has the same level. One network then serves
    every noise level and every intensity scale.

    Args:
        channels: 1 for real images, 2 for complex ones.
        fold: `fold` x `fold` pixels become channels, which makes the stack `fold`² times cheaper.
        positive: end with a ReLU. Complex images have none.
    """

    def __init__(
        self,
        channels: int,
        depth: int,
        width: int,
        fold: int,
        positive: bool,
        kernel: int = 3,
        batch_norm: bool = False,
    ) -> None:
        super().__init__(
            channels=channels,
            depth=depth,
            width=width,
            fold=fold,
            positive=positive,
            kernel=kernel,
            batch_norm=batch_norm,
        )
        self.fold = fold
        self.positive = positive and channels == 1
        outer = channels * fold**2
        layers: list[nn.Module] = []
        for inputs, outputs in pairwise([outer] + [width] * (depth - 1)):
            convolution = nn.Conv2d(inputs, outputs, kernel, padding=kernel // 2)
            nn.init.orthogonal_(convolution.weight, gain=2**0.5)
            layers += [
                convolution,
                *[nn.BatchNorm2d(outputs)] * batch_norm,
                nn.LeakyReLU(_SLOPE, inplace=True),
            ]
        last = nn.Conv2d(width, outer, kernel, padding=kernel // 2)
        for parameter in last.parameters():
            nn.init.zeros_(parameter)
        self.layers = nn.Sequential(*layers, last)

    def forward(self, noisy: Tensor, sigma: Tensor | float) -> Tensor:
        """Denoise `(B, H, W)` images. `sigma`, a number or `(B,)`, is the noise's root mean square."""
        height, width = noisy.shape[-2:]
        scale = torch.as_tensor(sigma, device=noisy.device).reshape(-1, 1, 1) / WORKING_NOISE
        folded = F.pixel_unshuffle(pad_to_multiple(to_channels(noisy / scale), self.fold), self.fold)
        change = folded
        with convolution_math(folded):
            for layer in self.layers:
                change = convolve(layer, change) if isinstance(layer, nn.Conv2d) else layer(change)
        change = F.pixel_shuffle(change.float(), self.fold)[..., :height, :width]
        clean = noisy + from_channels(change) * scale
        return clean.relu() if self.positive else clean
