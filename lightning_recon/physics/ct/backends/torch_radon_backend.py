"""The ray transform by torch-radon, for users who have it. Its two directions are not exact transposes."""

import numpy as np
import torch
import torch_radon
from torch import Tensor

from lightning_recon.physics.ct.backends.reference import TorchBackend
from lightning_recon.physics.ct.geometry import Geometry


class TorchRadonBackend(TorchBackend):
    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        g = geometry
        volume = torch_radon.Volume2D()
        volume.set_size(*g.image_shape)
        angles = torch.from_numpy(g.angles.astype(np.float32))
        if g.curvature:
            # Any detector distance gives the same rays. This one, the usual, doubles the spacing.
            distance = 1 / g.curvature
            self._radon = torch_radon.FanBeam(g.bins, angles, distance, distance, 2 * g.spacing, volume)
        else:
            self._radon = torch_radon.ParallelBeam(g.bins, angles, g.spacing, volume)

    def project(self, images: Tensor) -> Tensor:
        return self._radon.forward(images.contiguous()) * self.geometry.pixel_size

    def backproject(self, sinograms: Tensor) -> Tensor:
        return self._radon.backward(sinograms.contiguous()) * self.geometry.pixel_size
