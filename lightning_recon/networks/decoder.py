"""An untrained generator whose shape favours natural images (Darestani and Heckel, 2021)."""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_recon.networks.base import fast_layout, fast_math, from_channels

_WIDTHS = (64, 64, 64, 48, 32, 16)


class Decoder(nn.Module):
    """The review's G(v): fixed noise, grown to one `(H, W)` image by convolutions and interpolation."""

    noise: Tensor

    def __init__(self, shape: tuple[int, int], channels: int) -> None:
        super().__init__()
        self.sizes = [[max(2, -(-side // 2**level)) for side in shape] for level in (3, 3, 2, 1, 0)]
        self.sizes[-1] = list(shape)
        self.register_buffer("noise", torch.randn(1, _WIDTHS[0], *(max(2, side // 16) for side in shape)))
        self.layers = nn.ModuleList(
            nn.Sequential(nn.Conv2d(a, b, 3, padding=1), nn.ReLU(), nn.GroupNorm(b, b))
            for a, b in pairwise(_WIDTHS)
        )
        self.tail = nn.Conv2d(_WIDTHS[-1], channels, 1)
        nn.init.zeros_(self.tail.weight)

    def forward(self) -> Tensor:
        x = self.noise
        with fast_math(x.device):
            for layer, size in zip(self.layers, self.sizes, strict=True):
                x = F.interpolate(layer(fast_layout(x)), size, mode="bilinear")
        return from_channels(self.tail(x.float().relu()))[0]
