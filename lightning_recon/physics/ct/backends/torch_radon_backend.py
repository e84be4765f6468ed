"""The ray transform by torch-radon, for users who have it. Its two directions are not exact transposes."""

from typing import Any

import numpy as np
import torch
import torch_radon
from torch import Tensor

from lightning_recon.physics.ct.backends.reference import TorchBackend
from lightning_recon.physics.ct.geometry import Geometry

_MOST_VIEWS = 4096
"""torch-radon's back-projection keeps its sines and cosines in arrays of this length, and does not check it."""


class TorchRadonBackend(TorchBackend):
    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        angles = torch.from_numpy(geometry.angles.astype(np.float32))
        self._parts = [_transform(geometry, part) for part in angles.split(_MOST_VIEWS)]

    def project(self, images: Tensor) -> Tensor:
        images = images.contiguous()
        return torch.cat([part.forward(images) for part in self._parts], 1) * self.geometry.pixel_size

    def backproject(self, sinograms: Tensor) -> Tensor:
        pairs = zip(self._parts, sinograms.split(_MOST_VIEWS, 1), strict=True)
        images = torch.stack([part.backward(views.contiguous()) for part, views in pairs])
        return images.sum(0) * self.geometry.pixel_size


def _transform(geometry: Geometry, angles: Tensor) -> Any:
    """Return torch-radon's transform for this scanner at these angles."""
    g, volume = geometry, torch_radon.Volume2D()
    volume.set_size(*g.image_shape)
    if not g.curvature:
        return torch_radon.ParallelBeam(g.bins, angles, g.spacing, volume)
    # Any detector distance gives the same rays. This one, the usual, doubles the spacing.
    distance = 1 / g.curvature
    return torch_radon.FanBeam(g.bins, angles, distance, distance, 2 * g.spacing, volume)
