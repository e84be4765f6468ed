"""The ray transform in plain torch, for any device and floating type."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from lightning_recon.physics.ct.geometry import Geometry
from lightning_recon.physics.devices import has_float64

_ENTRIES = 2**19
"""Matrix entries held at once, over the whole batch."""
Taps = Iterator[tuple[slice, Tensor, Tensor]]
"""Yields some views, with the indices and weights of one interpolation neighbour of each of their samples."""


class TorchBackend:
    """Images are `(B, H, W)` and sinograms `(B, views, bins)`. Other back ends override what they speed up.

    Each pair of methods uses the same indices and weights, once to gather and once to scatter,
    so each is the exact transpose of the other.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry

    def project(self, images: Tensor) -> Tensor:
        sinograms = images.new_zeros(len(images), *self.geometry.data_shape)
        for views, index, weight in self._ray_taps(images):
            sinograms[:, views] += (images.flatten(1)[:, index] * weight).sum(-1)
        return sinograms

    def backproject(self, sinograms: Tensor) -> Tensor:
        images = sinograms.new_zeros(len(sinograms), *self.geometry.image_shape)
        for views, index, weight in self._ray_taps(sinograms):
            images.flatten(1).index_add_(
                1, index.flatten(), (sinograms[:, views, :, None] * weight).flatten(1)
            )
        return images

    def smear(self, sinograms: Tensor) -> Tensor:
        """FBP's back-projection: each pixel interpolates each view linearly, weighted by 1 / depth²."""
        images = sinograms.new_zeros(len(sinograms), *self.geometry.image_shape)
        for views, index, weight in self._pixel_taps(sinograms):
            images += (sinograms[:, views].flatten(1)[:, index] * weight).sum(1)
        return images

    def unsmear(self, images: Tensor) -> Tensor:
        """The transpose of `smear`."""
        sinograms = images.new_zeros(len(images), *self.geometry.data_shape)
        for views, index, weight in self._pixel_taps(images):
            sinograms[:, views].flatten(1).index_add_(
                1, index.flatten(), (images[:, None] * weight).flatten(1)
            )
        return sinograms

    def _chunks(self, entries_a_view: int) -> Iterator[slice]:
        step = max(1, _ENTRIES // max(1, entries_a_view))
        return (slice(first, first + step) for first in range(0, len(self.geometry.angles), step))

    def _ray_taps(self, like: Tensor) -> Taps:
        """Pixel indices and weights, `(views, bins, lines)`, of each ray's two neighbours in turn."""
        g, put = self.geometry, _placer(like)
        height, width = g.image_shape
        lines = torch.arange(max(height, width), device=like.device)
        for views in self._chunks(len(like) * g.bins * len(lines)):
            dx, dy = g.directions(views)
            column = (g.shift + g.offsets) * np.cos(g.angles[views, None]) + (width - 1) / 2
            row = (height - 1) / 2 - (g.shift + g.offsets) * np.sin(g.angles[views, None])
            upright = np.abs(dy) >= np.abs(dx)
            slope = -np.where(upright, dx, dy) / np.where(upright, dy, dx)
            start = np.where(upright, column - row * slope, row - column * slope)
            position = put(start)[..., None] + put(slope)[..., None] * lines
            by_rows = torch.as_tensor(upright, device=like.device)[..., None]
            length = put(g.pixel_size * np.hypot(1, slope))[..., None]
            length = length * (lines < torch.where(by_rows, height, width))
            for across, share in _neighbours(position, torch.where(by_rows, width, height)):
                index = torch.where(by_rows, lines * width + across, across * width + lines)
                yield views, index.clamp(0, height * width - 1), (share * length).to(like.dtype)

    def _pixel_taps(self, like: Tensor) -> Taps:
        """Sample indices within the chunk and weights, `(views, H, W)`, of each pixel's two bins in turn."""
        g, put = self.geometry, _placer(like)
        height, width = g.image_shape
        x, y = put(np.arange(width) - (width - 1) / 2), put((height - 1) / 2 - np.arange(height))[:, None]
        for views in self._chunks(len(like) * height * width):
            cos, sin = (put(wave(g.angles[views, None, None])) for wave in (np.cos, np.sin))
            depth = 1 + g.curvature * (y * cos - x * sin)
            position = (x * cos + y * sin - g.shift) / (depth * g.spacing) + g.center
            first = torch.arange(len(cos), device=like.device)[:, None, None] * g.bins
            for bin_, share in _neighbours(position, g.bins):
                yield views, first + bin_.clamp(0, g.bins - 1), (share / depth**2).to(like.dtype)


def _placer(like: Tensor) -> Callable[[np.ndarray], Tensor]:
    """Return a function that puts positions on the device of `like`, as float64 if it has that."""
    dtype = torch.float64 if has_float64(like.device) else torch.float32
    return lambda array: torch.as_tensor(array, dtype=dtype, device=like.device)


def _neighbours(position: Tensor, size: Tensor | int) -> Iterator[tuple[Tensor, Tensor]]:
    """Linear interpolation's two indices and shares. An index outside `size` has no share."""
    below = position.floor()
    for index, share in ((below.long(), 1 - (position - below)), (below.long() + 1, position - below)):
        yield index, share * ((index >= 0) & (index < size))
