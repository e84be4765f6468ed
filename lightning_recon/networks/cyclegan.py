"""The generators and discriminators of a cycleGAN between low-dose and routine-dose CT (Kang et al., 2019)."""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_recon.networks.base import Network
from lightning_recon.networks.resunet import ResUNet

NOISE = 0.03
"""The usual size of a low-dose image's noise, over the brightness: about 30 HU."""
_GRAIN = 7
"""Pixels. The noise of a clinical kernel is finer than this."""


def texture(images: Tensor) -> Tensor:
    """Return the fine detail of `(B, H, W)` images as `(B, 1, H, W)`, with noise near 1 and edges compressed."""
    planes = images[:, None]
    padded = F.pad(planes, [_GRAIN // 2] * 4, mode="replicate")
    smooth = F.avg_pool2d(F.avg_pool2d(padded, (_GRAIN, 1), 1), (1, _GRAIN), 1)
    return ((planes - smooth) / NOISE).asinh()


class DoseGenerator(Network):
    """Gives `(B, H, W)` images of brightness 1 the noise of another dose. It starts out changing nothing."""

    def __init__(self, widths: tuple[int, ...] = (32, 64)) -> None:
        super().__init__(widths=list(widths))
        self.body = ResUNet(2, 1, widths, blocks=1)

    def forward(self, images: Tensor) -> Tensor:
        return images + NOISE * self.body(torch.cat([images[:, None], texture(images)], dim=1))[:, 0].float()


class TextureDiscriminator(nn.Module):
    """A PatchGAN that scores each part of `(B, H, W)` images.

    It sees their texture alone. Two sets of patients also differ in anatomy and contrast agent, and a generator
    must not learn to change those.
    """

    def __init__(self, widths: tuple[int, ...] = (24, 48, 48)) -> None:
        super().__init__()
        layers = (
            part for a, b in pairwise((1, *widths)) for part in (nn.Conv2d(a, b, 4, 2, 1), nn.LeakyReLU(0.2))
        )
        self.layers = nn.Sequential(*layers, nn.Conv2d(widths[-1], 1, 1))

    def forward(self, images: Tensor) -> Tensor:
        return self.layers(texture(images))
