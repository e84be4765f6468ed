"""A small residual U-Net that is quick on a CPU."""

from collections.abc import Sequence
from itertools import pairwise

import torch.nn.functional as F
from torch import Tensor, nn

from lightning_recon.networks.base import pad_to_multiple
from lightning_recon.networks.convolution import convolution_math, convolve, double, halve

_FOLD = 2


class _Block(nn.Module):
    def __init__(self, width: int, conditions: int) -> None:
        super().__init__()
        self.first, self.second = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))
        nn.init.orthogonal_(self.first.weight, gain=2**0.5)
        nn.init.orthogonal_(self.second.weight, gain=0.3)
        self.shift = nn.Linear(conditions, width, bias=False) if conditions else None

    def forward(self, x: Tensor, condition: Tensor | None) -> Tensor:
        shift = None if self.shift is None else self.shift(condition)
        return convolve(self.second, convolve(self.first, x, shift, relu=True), add=x)


class ResUNet(nn.Module):
    """`(B, inputs, H, W)` to `(B, outputs, H, W)` at any size. It starts out giving zeros.

    2x2 pixels become channels first, so no convolution runs at full resolution.

    Args:
        widths: channels at each level.
        blocks: residual blocks at each level, on the way down and again on the way up.
        conditions: length of a vector that shifts every block's features.
    """

    def __init__(
        self, inputs: int, outputs: int, widths: Sequence[int], blocks: int, conditions: int = 0
    ) -> None:
        super().__init__()
        self.multiple = _FOLD * 2 ** (len(widths) - 1)
        self.head = nn.Conv2d(inputs * _FOLD**2, widths[0], 3, padding=1)
        self.encoder, self.decoder = (
            nn.ModuleList(_Block(width, conditions) for width in order for _ in range(blocks))
            for order in (widths, widths[::-1])
        )
        self.downs = nn.ModuleList(nn.Conv2d(fine, coarse, 2, 2) for fine, coarse in pairwise(widths))
        self.ups = nn.ModuleList(nn.Conv2d(coarse, 4 * fine, 1) for coarse, fine in pairwise(widths[::-1]))
        self.tail = nn.Conv2d(widths[0], outputs * _FOLD**2, 3, padding=1)
        for parameter in self.tail.parameters():
            nn.init.zeros_(parameter)
        self.blocks = blocks

    def forward(self, features: Tensor, condition: Tensor | None = None) -> Tensor:
        height, width = features.shape[-2:]
        folded = F.pixel_unshuffle(pad_to_multiple(features, self.multiple), _FOLD)
        with convolution_math(features):
            x, skips = convolve(self.head, folded), []
            for number, block in enumerate(self.encoder):
                if number and number % self.blocks == 0:
                    skips.append(x)
                    x = halve(self.downs[number // self.blocks - 1], x)
                x = block(x, condition)
            for number, block in enumerate(self.decoder):
                if number and number % self.blocks == 0:
                    x = double(self.ups[number // self.blocks - 1], x, skips.pop())
                x = block(x, condition)
            return F.pixel_shuffle(convolve(self.tail, x), _FOLD)[..., :height, :width]
