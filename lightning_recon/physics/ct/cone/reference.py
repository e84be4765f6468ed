"""Cone-beam projection in plain torch, for any device and floating type."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from lightning_recon.physics.ct.cone.geometry import ConeGeometry
from lightning_recon.physics.devices import has_float64

ViewSource = Callable[[slice], Tensor]
"""Gives the `(views, rows, bins)` projections of some views. Only a few views need then exist at a time."""
Taps = list[tuple[Tensor, Tensor]]


class TorchCone:
    """Takes one `(D, H, W)` volume at a time. Other back ends override both methods.

    They are each other's transpose. With `joseph`, the weights are those of `ConeGeometry`, short of the factor
    `ray_lengths` * `pixel_size`. Without, they are FDK's: bilinear interpolation on the detector, over depth².
    """

    def __init__(self, geometry: ConeGeometry, joseph: bool) -> None:
        self.geometry, self.joseph = geometry, joseph

    def project(self, volume: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Yield some views at a time, with their projections. A later step may overwrite them."""
        g, columns = self.geometry, volume.flatten(1)
        for view in range(len(g.fan.angles)):
            across, along = self._taps(view, volume)
            at_rows = _resample(columns, along, g.rows, gathers=self.joseph)
            projection = volume.new_zeros(g.rows, g.fan.bins)
            for bins, weight in across:
                projection.index_add_(1, bins, at_rows * weight)
            yield slice(view, view + 1), projection[None]

    def backproject(self, source: ViewSource, volume: Tensor) -> None:
        """Add the back-projection of all views to `volume`."""
        g = self.geometry
        for view in range(len(g.fan.angles)):
            across, along = self._taps(view, volume)
            projection = source(slice(view, view + 1))[0]
            at_rows = volume.new_zeros(g.rows, volume[0].numel())
            for bins, weight in across:
                at_rows += projection[:, bins] * weight
            volume += _resample(at_rows, along, g.slices, gathers=not self.joseph).view_as(volume)

    def _taps(self, view: int, like: Tensor) -> tuple[Taps, Taps]:
        """Return indices and weights for each column of voxels: of its bins, and along its length.

        The latter are each row's two slices for Joseph's method, and each slice's two rows for FDK.
        """
        g, fan = self.geometry, self.geometry.fan
        precise = torch.float64 if has_float64(like.device) else torch.float32

        def counted(size: int, middle: float) -> Tensor:
            return torch.arange(size, dtype=precise, device=like.device)[:, None] - middle

        height, width = fan.image_shape
        x, y = counted(width, (width - 1) / 2).T, -counted(height, (height - 1) / 2)
        cos, sin = float(np.cos(fan.angles[view])), float(np.sin(fan.angles[view]))
        depth = (1 + fan.curvature * (y * cos - x * sin)).flatten()
        landing = (x * cos + y * sin).flatten() / (depth * fan.spacing) + fan.center

        def across(bins: Tensor) -> Tensor:
            if not self.joseph:
                return (1 - (landing - bins).abs()) / depth**2
            lean = fan.curvature * fan.spacing * (bins - fan.center)
            major = torch.maximum((lean * cos - sin).abs(), (lean * sin + cos).abs())
            return (1 - (landing - bins).abs() * fan.spacing * depth / major).clamp(min=0) / major

        def taps(position: Tensor, reach: int, size: int, weigh: Callable[[Tensor], Tensor]) -> Taps:
            indices = (position.floor() + tap for tap in range(1 - reach, 1 + reach))
            return [
                (at.long().clamp(0, size - 1), (weigh(at) * ((at >= 0) & (at < size))).to(like.dtype))
                for at in indices
            ]

        if self.joseph:
            along, size = counted(g.rows, g.center_row) * g.row_spacing * depth + g.center_slice, g.slices
        else:
            along, size = counted(g.slices, g.center_slice) / (g.row_spacing * depth) + g.center_row, g.rows
        return (
            taps(landing, g.bin_reach if self.joseph else 1, fan.bins, across),
            taps(along, 1, size, lambda at: 1 - (along - at).abs()),
        )


def _resample(columns: Tensor, taps: Taps, size: int, gathers: bool) -> Tensor:
    """Interpolate along the first axis onto `size` samples, or apply the transpose of such an interpolation."""
    result = columns.new_zeros(size, columns.shape[1])
    for index, weight in taps:
        if gathers:
            result += columns.gather(0, index) * weight
        else:
            result.scatter_add_(0, index, columns * weight)
    return result
