"""Fourier features of a ray's coordinates, for the CoIL field."""

import math

import torch
from torch import Tensor, nn

ENCODINGS = ("orbit", "linear", "positional", "gaussian", "none")
_LEVELS = 10
_GAUSSIAN_FEATURES, _GAUSSIAN_SCALE = 256, 2.0
_ORBITS = 160


class Encoding(nn.Module):
    """Lines `(N, 2)` of (angle, distance from the axis in [-1, 1]) to features `(N, size)`.

    `linear`, `positional`, `gaussian` and `none` are the CoIL paper's (equations 9 and 10), on
    v = (angle / pi, (distance + 1) / 2).

    `orbit` uses what a sinogram is: a point (x, y) draws the curve t = x cos a + y sin a. Its features are
    cos(w (t - x cos a - y sin a)) for random points and frequencies. They run along such curves, and are the
    same for a line and its reverse.
    """

    frequencies: Tensor

    def __init__(self, kind: str) -> None:
        super().__init__()
        self.kind = kind
        levels = torch.arange(1.0, _LEVELS + 1)
        if kind == "orbit":
            point = torch.polar(0.8 * torch.rand(_ORBITS).sqrt(), 2 * math.pi * torch.rand(_ORBITS))
            frequencies = torch.stack([torch.rand(_ORBITS) ** 2, point.real, point.imag])
        elif kind == "gaussian":
            frequencies = 2 * math.pi * _GAUSSIAN_SCALE * torch.randn(2, _GAUSSIAN_FEATURES)
        else:
            frequencies = math.pi * torch.block_diag(
                *[levels / 2 if kind == "linear" else 2 ** (levels - 1)] * 2
            )
        self.register_buffer("frequencies", frequencies)
        self.size = {"orbit": _ORBITS, "none": 2}.get(kind, 2 * frequencies.shape[1])

    def forward(self, lines: Tensor, bandwidth: Tensor) -> Tensor:
        """`bandwidth` is the highest w of `orbit`."""
        angle, distance = lines.unbind(1)
        if self.kind == "orbit":
            w = 1 + bandwidth * self.frequencies[0]
            aside = distance[:, None] - torch.stack([angle.cos(), angle.sin()], dim=1) @ self.frequencies[1:]
            return 1.5 * (3 / (w + 3)) ** 0.8 * (w * aside).cos()
        # Half a turn on, a line is the same line with its distance negated.
        turns = (angle / math.pi + 1e-6).floor()
        v = torch.stack([angle / math.pi - turns, (distance * (1 - 2 * (turns % 2)) + 1) / 2], dim=1)
        if self.kind == "none":
            return v
        phase = v @ self.frequencies
        return torch.cat([phase.sin(), phase.cos()], dim=1)
