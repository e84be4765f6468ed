"""A small residual U-Net that is quick on a CPU."""

from collections.abc import Sequence
from itertools import pairwise
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_recon.networks.base import pad_to_multiple
from lightning_recon.networks.convolution import convolution_math, convolve, double, halve

_FOLD = 2
Memory = list[Tensor]
"""The decoder's features at each level, finest first. They cover the padded image."""


def _folded(features: Tensor, multiple: int) -> Tensor:
    """Return the padded features with each 2x2 pixels as channels, in the type that the convolutions take."""
    if features.is_cpu and features.dtype == torch.float32 and torch.is_autocast_enabled("cpu"):
        features = features.to(torch.get_autocast_dtype("cpu"))  # Casting first halves each copy below.
    with torch.autocast("cpu", enabled=False):  # It would pad in float32.
        return F.pixel_unshuffle(pad_to_multiple(features, multiple), _FOLD)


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


class _Context(nn.Module):
    """A level below the others. It starts out adding nothing, so it can join a trained network."""

    def __init__(self, outer: int, width: int, conditions: int) -> None:
        super().__init__()
        self.down, self.up = nn.Conv2d(outer, width, 2, 2), nn.Conv2d(width, 4 * outer, 1)
        self.first, self.second = (_Block(width, conditions) for _ in range(2))
        for parameter in self.up.parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor, condition: Tensor | None) -> Tensor:
        return double(self.up, self.second(self.first(halve(self.down, x), condition), condition), x)


class ResUNet(nn.Module):
    """`(B, inputs, H, W)` to `(B, outputs, H, W)` at any size. It starts out giving zeros.

    2x2 pixels become channels first, so no convolution runs at full resolution.

    Args:
        widths: channels at each level.
        blocks: residual blocks at each level, on the way down and again on the way up.
        conditions: length of a vector that shifts every block's features.
        context: channels of one more level, which is cheap and doubles how far the network sees.
        remembers: whether `recall` can use the features of an earlier call.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        widths: Sequence[int],
        blocks: int,
        conditions: int = 0,
        context: int = 0,
        remembers: bool = False,
    ) -> None:
        super().__init__()
        self.multiple = _FOLD * 2 ** (len(widths) - (not context))
        self.head = nn.Conv2d(inputs * _FOLD**2, widths[0], 3, padding=1)
        self.encoder, self.decoder = (
            nn.ModuleList(_Block(width, conditions) for width in order for _ in range(blocks))
            for order in (widths, widths[::-1])
        )
        self.downs = nn.ModuleList(nn.Conv2d(fine, coarse, 2, 2) for fine, coarse in pairwise(widths))
        self.ups = nn.ModuleList(nn.Conv2d(coarse, 4 * fine, 1) for coarse, fine in pairwise(widths[::-1]))
        self.tail = nn.Conv2d(widths[0], outputs * _FOLD**2, 3, padding=1)
        self.context = _Context(widths[-1], context, conditions) if context else None
        self.reminders = nn.ModuleList(nn.Linear(width, width, bias=False) for width in widths if remembers)
        for parameter in (*self.tail.parameters(), *self.reminders.parameters()):
            nn.init.zeros_(parameter)
        self.blocks = blocks

    def forward(self, features: Tensor, condition: Tensor | None = None) -> Tensor:
        return self.recall(features, condition, [])[0]

    def recall(self, features: Tensor, condition: Tensor | None, memory: Memory) -> tuple[Tensor, Memory]:
        """Return the output and a memory for the next call, given that of the last one or an empty one."""
        height, width = features.shape[-2:]
        with convolution_math(features):
            x, skips = convolve(self.head, _folded(features, self.multiple)), []
            remembered: Memory = []
            for number, block in enumerate(self.encoder):
                level, place = divmod(number, self.blocks)
                if level and not place:
                    skips.append(x)
                    x = halve(cast(nn.Conv2d, self.downs[level - 1]), x)
                if memory and not place:
                    x = self.reminders[level](memory[level].permute(0, 2, 3, 1)).permute(0, 3, 1, 2).add_(x)
                x = block(x, condition)
            x = x if self.context is None else self.context(x, condition)
            for number, block in enumerate(self.decoder):
                if number and number % self.blocks == 0:
                    remembered.insert(0, x)
                    x = double(cast(nn.Conv2d, self.ups[number // self.blocks - 1]), x, skips.pop())
                x = block(x, condition)
            output = F.pixel_shuffle(convolve(self.tail, x), _FOLD)[..., :height, :width]
        return output, [x, *remembered] if self.reminders else []
