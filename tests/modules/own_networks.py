"""Networks as users write them. Tests copy this file into their folder as `mine.py`."""

import torch
from torch import nn


class Awkward(nn.Module):
    """Has batch norm, tied weights, an integer buffer and a `view`, and needs sides that 16 divides."""

    def __init__(self, channels, width=4, inputs=None):
        super().__init__()
        self.head, self.norm = nn.Conv2d(inputs or channels, width, 3, padding=1), nn.BatchNorm2d(width)
        self.first, self.second = (nn.Conv2d(width, width, 1) for _ in range(2))
        self.second.weight = self.first.weight
        self.tail = nn.Conv2d(width, channels, 3, padding=1)
        self.register_buffer("order", torch.arange(width).flip(0))

    def forward(self, x):
        x = self.norm(self.head(x)).relu()[:, self.order].contiguous()
        coarse = nn.functional.interpolate(nn.functional.avg_pool2d(x, 16), scale_factor=16)
        return self.tail(self.second(self.first(x + coarse).relu()).view(x.shape))


class Residual(nn.Module):
    """Adds its input itself, and takes the noise level."""

    def __init__(self, channels=1):
        super().__init__()
        self.layer = nn.Conv2d(channels, channels, 3, padding=1)

    def forward(self, x, sigma):
        return x + self.layer(x) * sigma[:, None, None, None]
