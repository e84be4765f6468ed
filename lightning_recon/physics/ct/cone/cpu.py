"""Cone-beam projection of float32 CPU tensors: buffers and threads around the vector kernels."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lightning_recon.physics.compiled import run_tasks, thread_count
from lightning_recon.physics.ct.backends import arguments
from lightning_recon.physics.ct.backends.arguments import CACHE_LINE, spans, waves
from lightning_recon.physics.ct.backends.cpu import lanes_of
from lightning_recon.physics.ct.cone.geometry import ConeGeometry
from lightning_recon.physics.ct.cone.kernels import TILE, backproject_tiles, project_views
from lightning_recon.physics.ct.cone.reference import TorchCone, ViewSource
from lightning_recon.physics.heap import reuse_freed_memory

_TABLE_VIEWS = (16, 64)
"""The least and the most views held at once. Each such table costs one more pass through the volume."""
_TABLE_SAMPLES, _TABLE_SHARE = 2**25, 0.25
"""Between those, a table has that many samples or that share of the volume's, whichever is more."""
_PART_SAMPLES = 2**18
"""The projections that are handed over at once, so that the steps on the detector work within the cache."""
_LINE = CACHE_LINE // 4
"""Floats in a cache line, and in the widest register."""


class CpuCone(TorchCone):
    def __init__(self, geometry: ConeGeometry, joseph: bool, path: str) -> None:
        super().__init__(geometry, joseph)
        reuse_freed_memory()  # The steps on the detector free and allocate the same sizes for every few views.
        g, fan = geometry, geometry.fan
        self._lanes = lanes_of(path)
        self._beam = (fan.spacing, fan.center, fan.curvature, g.row_spacing, g.center_row, g.center_slice)
        self._waves = waves(fan.angles)
        # On each side of a column there is room for the widest hat and a window of two registers.
        reach = max(g.row_spacing * g.depths[1], 1 / (g.row_spacing * g.depths[0]))
        self._margin = _LINE * (math.ceil((2 * reach + 2) / _LINE) + 2)

    def project(self, volume: Tensor) -> Iterator[tuple[slice, Tensor]]:
        voxels = volume.contiguous().numpy(force=True)

        def project(table: np.ndarray, first: int, own: slice) -> None:
            views = slice(first + own.start, first + own.stop)
            table[own] = 0
            project_views(self._lanes, self._scan(table[own], views), self._work(), voxels)

        for views, table in self._tables():
            run_tasks(
                partial(project, table, views.start), spans(len(table), -(-len(table) // thread_count()))
            )
            yield from self._parts(views, table)

    def backproject(self, source: ViewSource, volume: Tensor) -> None:
        def backproject(scan: tuple[object, ...], top: int) -> None:
            backproject_tiles(self._lanes, scan, top, self._work(), volume.numpy())

        for views, table in self._tables():
            for some, part in self._parts(views, table):
                part.copy_(source(some))
            run_tasks(partial(backproject, self._scan(table, views)), range(0, volume.shape[1], TILE[0]))

    def _padded(self, size: int) -> int:
        """Return the floats that hold a column and its margins.

        That is an odd number of cache lines, which keeps neighbouring columns out of each other's cache sets.
        """
        return _LINE * (math.ceil((size + 2 * self._margin) / _LINE) | 1)

    def _work(self) -> np.ndarray:
        return arguments.zeros(math.prod(TILE), self._padded(max(self.geometry.slices, self.geometry.rows)))

    def _tables(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield runs of views, each with room for its projections, column by column. One buffer serves them all."""
        count, rows, bins = self.geometry.data_shape
        samples = max(_TABLE_SAMPLES, _TABLE_SHARE * math.prod(self.geometry.volume_shape))
        most = max(int(np.clip(samples / ((bins + 1) * self._padded(rows)), *_TABLE_VIEWS)), thread_count())
        length = math.ceil(count / math.ceil(count / most))
        table = arguments.zeros(length, bins + 1, self._padded(rows))
        for views in spans(count, length):
            yield views, table[: views.stop - views.start]

    def _parts(self, views: slice, table: np.ndarray) -> Iterator[tuple[slice, Tensor]]:
        """Yield a few views at a time, with their `(views, rows, bins)` part of the table."""
        _, rows, bins = self.geometry.data_shape
        projections = torch.from_numpy(table)[:, :bins, self._margin : self._margin + rows].mT
        for own in spans(len(table), max(1, _PART_SAMPLES * thread_count() // (rows * bins))):
            yield slice(views.start + own.start, views.start + own.stop), projections[own]

    def _scan(self, table: np.ndarray, views: slice) -> tuple[object, ...]:
        """Return the `scan` that both kernels take."""
        gains = arguments.zeros(*table.shape[:2])
        gains[:, :-1] = (
            1 / np.maximum(*map(np.abs, self.geometry.fan.directions(views))) if self.joseph else 1
        )
        return table, self.geometry.rows, self._margin, self._waves[views], gains, self._beam, self.joseph
