"""Cone-beam projection of float32 CUDA tensors."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from lightning_recon.physics.ct.backends.arguments import spans, waves
from lightning_recon.physics.ct.backends.slow_path import NOT_DETERMINISTIC, warn_of_slow_path
from lightning_recon.physics.ct.cone import triton_kernels
from lightning_recon.physics.ct.cone.reference import TorchCone, ViewSource

BLOCK = 128
_LAUNCH_SAMPLES = 2**24
"""The most detector samples that one kernel launch takes. Filtering them needs several times their memory."""


class TritonCone(TorchCone):
    def project(self, volume: Tensor) -> Iterator[tuple[slice, Tensor]]:
        if not self.joseph and torch.are_deterministic_algorithms_enabled():
            warn_of_slow_path(NOT_DETERMINISTIC)
            yield from super().project(volume)
            return
        volume = volume.contiguous()
        for views in self._runs():
            part = volume.new_zeros(views.stop - views.start, *self.geometry.data_shape[1:])
            if self.joseph:
                self._launch(triton_kernels.project, part.numel(), volume, part, views)
            else:
                self._launch(triton_kernels.visit_voxels, volume.numel(), volume, part, views, False, True)
            yield views, part

    def backproject(self, source: ViewSource, volume: Tensor) -> None:
        for views in self._runs():
            part = source(views).contiguous()
            self._launch(triton_kernels.visit_voxels, volume.numel(), volume, part, views, self.joseph, False)

    def _runs(self) -> list[slice]:
        count, rows, bins = self.geometry.data_shape
        return spans(count, max(1, _LAUNCH_SAMPLES // (rows * bins)))

    def _launch(
        self, kernel: Any, lanes: int, volume: Tensor, part: Tensor, views: slice, *options: bool
    ) -> None:
        g, fan = self.geometry, self.geometry.fan
        directions = torch.from_numpy(waves(fan.angles[views])).to(part)
        lengths = map(
            float, (fan.spacing, fan.center, fan.curvature, g.row_spacing, g.center_row, g.center_slice)
        )
        reaches = (g.bin_reach, math.ceil(1 / (g.row_spacing * g.depths[0]))) if self.joseph else (1, 1)
        with torch.cuda.device_of(volume):
            kernel[(-(-lanes // BLOCK),)](
                volume, part, directions, *volume.shape, *part.shape, *lengths, *reaches, *options, BLOCK
            )
