"""The ray transform for float32 CUDA tensors."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_recon.physics.ct.backends import triton_kernels
from lightning_recon.physics.ct.backends.arguments import waves
from lightning_recon.physics.ct.backends.reference import TorchBackend
from lightning_recon.physics.ct.backends.slow_path import NOT_DETERMINISTIC, warn_of_slow_path
from lightning_recon.physics.ct.geometry import Geometry

BLOCK = 128
_MOST_SLICES = 65535
"""CUDA's limit on a launch grid's second axis."""


class TritonBackend(TorchBackend):
    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        g = geometry
        self._waves = torch.from_numpy(waves(g.angles)).float()
        nearest = 1 - g.curvature * math.hypot(*(side - 1 for side in g.image_shape)) / 2
        longest = math.hypot(1, g.curvature * np.abs(g.offsets).max())
        self._reach = math.ceil(longest / (g.spacing * nearest))

    def project(self, images: Tensor) -> Tensor:
        shape = self.geometry.data_shape
        return self._launch(triton_kernels.project, images, shape, shape)

    def backproject(self, sinograms: Tensor) -> Tensor:
        shape = self.geometry.image_shape
        return self._launch(triton_kernels.backproject, sinograms, shape, shape, self._reach, True)

    def smear(self, sinograms: Tensor) -> Tensor:
        shape = self.geometry.image_shape
        return self._launch(triton_kernels.backproject, sinograms, shape, shape, 1, False)

    def unsmear(self, images: Tensor) -> Tensor:
        if torch.are_deterministic_algorithms_enabled():
            warn_of_slow_path(NOT_DETERMINISTIC)
            return super().unsmear(images)
        g = self.geometry
        return self._launch(triton_kernels.unsmear, images, g.data_shape, g.image_shape)

    def _launch(
        self, kernel: Any, batch: Tensor, shape: tuple[int, int], lanes: tuple[int, int], *options: int
    ) -> Tensor:
        """Return the kernel's `(B, *shape)` result. Each slice gets a lane for every entry of the shape `lanes`."""
        g = self.geometry
        self._waves = self._waves.to(batch.device)
        result = batch.new_zeros(len(batch), *shape)
        lengths = map(float, (g.spacing, g.center, g.curvature, g.shift, g.pixel_size))
        beam = (*g.image_shape, *g.data_shape, *lengths)
        with torch.cuda.device_of(batch):
            for inputs, outputs in zip(
                batch.contiguous().split(_MOST_SLICES), result.split(_MOST_SLICES), strict=True
            ):
                grid = (-(-math.prod(lanes) // BLOCK), len(inputs))
                kernel[grid](inputs, outputs, self._waves, *beam, *options, BLOCK)
        return result
