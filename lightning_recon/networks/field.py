"""The CoIL field (Sun et al., 2021): a network from a ray's coordinates to its measurement."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from lightning_recon.errors import require_choice
from lightning_recon.networks.base import Network, fast_math
from lightning_recon.networks.encodings import ENCODINGS, Encoding
from lightning_recon.networks.series import evaluate_series, fit_series
from lightning_recon.physics.ct.geometry import Geometry
from lightning_recon.physics.devices import has_float64

PRESETS = ("fast", "paper")
_RAYS_AT_ONCE = 8192


class PaperMlp(nn.Module):
    """16 ReLU layers of 256 and a linear one of 128. The input comes in again after every second layer."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        sizes = [inputs] + [256 + inputs * (number % 2 == 0) for number in range(1, 16)]
        self.hidden = nn.ModuleList(nn.Linear(size, 256) for size in sizes)
        self.tail = nn.Sequential(nn.Linear(256, 128), nn.Linear(128, 1))
        # He's initialisation. Torch's own passes on a sixth of the variance a layer, which leaves the first
        # layers a millionth of the last ones' gradient.
        *_, narrowing, output = layers = [one for one in self.modules() if isinstance(one, nn.Linear)]
        for layer in layers:
            nn.init.kaiming_uniform_(layer.weight, nonlinearity="linear" if layer is narrowing else "relu")
            nn.init.zeros_(layer.bias)
        nn.init.zeros_(output.weight)  # The field starts as the sinogram's mean.

    def forward(self, features: Tensor) -> Tensor:
        x = features
        for number, layer in enumerate(self.hidden):
            x = layer(torch.cat([x, features], dim=1) if number and number % 2 == 0 else x).relu()
        return self.tail(x)[:, 0]


class GatedMlp(nn.Module):
    """Three gated layers that all feed the output. A product of two units bends as a sinogram's edges do."""

    def __init__(self, inputs: int, width: int = 64) -> None:
        super().__init__()
        self.hidden = nn.ModuleList(nn.Linear(size, 2 * width) for size in (inputs, width, width))
        self.tail = nn.Linear(3 * width, 1)

    def forward(self, features: Tensor) -> Tensor:
        outputs = [features]
        with (
            fast_math(features.device)
            if self.training
            else torch.autocast(features.device.type, enabled=False)
        ):
            for layer in self.hidden:
                gate, value = layer(outputs[-1]).chunk(2, dim=1)
                outputs.append(gate.relu() * value)
        return self.tail(torch.cat(outputs[1:], dim=1).float())[:, 0]


class CoilField(Network):
    """One slice's sinogram as a continuous function, for parallel and fan beams.

    Args:
        preset: `paper` is the published network; `fast` fits in seconds.
        encoding: by default `orbit` for the fast network and `linear` for the paper's.
        series: whether a fit ends with the Fourier series; by default for the fast network only.
    """

    beam: Tensor
    scales: Tensor
    series: Tensor

    def __init__(self, preset: str, encoding: str | None = None, series: bool | None = None) -> None:
        encoding = encoding or ("orbit" if preset == "fast" else "linear")
        series = preset == "fast" if series is None else series
        require_choice("preset", preset, PRESETS)
        require_choice("encoding", encoding, ENCODINGS)
        super().__init__(preset=preset, encoding=encoding, series=series)
        self.encoding = Encoding(encoding)
        self.mlp = (PaperMlp if preset == "paper" else GatedMlp)(self.encoding.size)
        self.register_buffer("beam", torch.zeros(5, dtype=torch.float64))
        self.register_buffer("scales", torch.zeros(3))
        self.register_buffer("series", torch.zeros(0))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if not has_float64(fn(torch.zeros(())).device):
            self.beam = self.beam.float()
        return super()._apply(fn, recurse)

    def attach(self, geometry: Geometry, mean: float, deviation: float, bandwidth: float) -> None:
        """Set the scanner, and the scale of its data: the network's own output is standardised."""
        g = geometry
        self.beam.copy_(
            torch.tensor([g.bins, g.spacing, g.center, g.curvature, g.shift], dtype=self.beam.dtype)
        )
        self.scales.copy_(torch.tensor([mean, deviation, bandwidth]))

    def geometry(self, angles: np.ndarray) -> Geometry:
        bins, spacing, center, curvature, shift = self.beam.tolist()
        return Geometry((1, 1), angles, int(bins), spacing, center, 1.0, curvature, shift)

    def lines(self, angles: np.ndarray) -> Tensor:
        """The coordinates of every ray at these angles. A fan's rays are lines like any other."""
        angle, distance = self.geometry(angles).lines()
        lines = np.stack(np.broadcast_arrays(angle, distance / (np.abs(distance).max() or 1)), axis=-1)
        return torch.from_numpy(lines).flatten(0, 1).to(self.scales)

    def encode(self, lines: Tensor) -> Tensor:
        with torch.autocast(lines.device.type, enabled=False):
            return self.encoding(lines, self.scales[2])

    def forward(self, lines: Tensor) -> Tensor:
        return self.mlp(self.encode(lines))

    @torch.no_grad()
    def query(self, angles: Any) -> Tensor:
        """The sinogram `(len(angles), bins)` at any angles, in radians."""
        angles = np.asarray(angles, np.float64).reshape(-1)
        values = torch.cat([self(lines) for lines in self.lines(angles).split(_RAYS_AT_ONCE)]).view(
            len(angles), -1
        )
        if len(self.series):
            values = values + evaluate_series(torch.view_as_complex(self.series), angles)
        return self.scales[0] + self.scales[1] * values

    def absorb_residual(self, sinogram: Tensor, angles: np.ndarray, noise: float) -> None:
        """Fit the Fourier series to what the network misses."""
        self.series = self.series.new_zeros(0)
        residual, deviation = sinogram - self.query(angles), float(self.scales[1])
        self.series = torch.view_as_real(
            fit_series(residual / deviation, self.geometry(angles), noise / deviation)
        )

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        self.series = self.series.new_zeros(state[prefix + "series"].shape)  # Its shape follows the scan.
        super()._load_from_state_dict(state, prefix, *rest)
