"""The ray transform for float32 CPU tensors: buffers, tables and threads around the vector kernels."""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import torch
from numba.core.registry import cpu_target
from torch import Tensor

from lightning_recon.physics.compiled import run_tasks, thread_count
from lightning_recon.physics.ct.backends.backward_kernel import TILE_ROWS, backproject_rows, unsmear_views
from lightning_recon.physics.ct.backends.forward_kernel import BLOCK, MARGIN, project_views
from lightning_recon.physics.ct.backends.reference import TorchBackend
from lightning_recon.physics.ct.geometry import Geometry

_PATHS = {"avx512": (16, "+avx512f"), "avx2": (8, "+avx2"), "portable": (4, None)}
_VIEWS_A_TASK = 16


@cache
def cpu_paths() -> tuple[str, ...]:
    """The paths that numba can compile for this processor, fastest first."""
    features = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    return tuple(name for name, (_, feature) in _PATHS.items() if feature is None or feature in features)


def lanes_of(path: str) -> tuple[int, ...]:
    """The argument that gives a kernel the register width of this path."""
    return (0,) * _PATHS[path][0]


def _zeros(*shape: int) -> np.ndarray:
    """Every buffer that the kernels read through pointers comes from here."""
    return np.zeros(shape, np.float32)


def spans(total: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, total)) for first in range(0, total, step)]


class CpuBackend(TorchBackend):
    def __init__(self, geometry: Geometry, path: str) -> None:
        super().__init__(geometry)
        g = geometry
        self._lanes = lanes_of(path)
        self._beam = (g.spacing, g.center, g.curvature, g.shift, g.pixel_size)
        self._waves = np.column_stack([np.cos(g.angles), np.sin(g.angles)])

    def project(self, images: Tensor) -> Tensor:
        return _each_slice(self._project, images, self.geometry.data_shape)

    def backproject(self, sinograms: Tensor) -> Tensor:
        tables = self._adjoint_tables
        return _each_slice(lambda y, x: self._gather(y, x, *tables), sinograms, self.geometry.image_shape)

    def smear(self, sinograms: Tensor) -> Tensor:
        reach = None if self.geometry.curvature else np.ones(len(self._waves))
        return _each_slice(
            lambda y, x: self._gather(y, x, 1.0, reach, None), sinograms, self.geometry.image_shape
        )

    def unsmear(self, images: Tensor) -> Tensor:
        def scatter(image: np.ndarray, sinogram: np.ndarray) -> None:
            tasks = spans(len(sinogram), _VIEWS_A_TASK)
            run_tasks(
                lambda views: unsmear_views(image, self._waves[views], self._beam, sinogram[views]), tasks
            )

        return _each_slice(scatter, images, self.geometry.data_shape)

    def _project(self, image: np.ndarray, sinogram: np.ndarray) -> None:
        # An odd number of cache lines a row keeps a column of rows from sharing one cache set.
        strides = tuple(16 * (-(-(size + MARGIN) // 16) | 1) for size in image.shape[::-1])
        padded = tuple(
            _zeros(MARGIN + -(-lines // BLOCK) * BLOCK * stride)
            for lines, stride in zip(image.shape, strides, strict=True)
        )
        by_rows, by_columns = (
            buffer[MARGIN:].reshape(-1, stride) for buffer, stride in zip(padded, strides, strict=True)
        )
        height, width = image.shape
        by_rows[:height, :width] = image
        by_columns[:width, :height] = by_rows[:height, :width].T

        def project(views: slice) -> None:
            angles = self.geometry.angles[views]
            project_views(self._lanes, padded, strides, image.shape, angles, self._beam, sinogram[views])

        run_tasks(
            project, spans(len(sinogram), min(_VIEWS_A_TASK, -(-len(sinogram) // (4 * thread_count()))))
        )

    @cached_property
    def _adjoint_tables(self) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
        """Each ray's gain, and its reach in bins: one a view for a parallel beam, one a bin for a fan."""
        g = self.geometry
        views = len(g.angles)
        gain = np.empty((views, g.bins if g.curvature else 1), np.float32)
        reach = _zeros(views, g.bins + 2 * MARGIN) if g.curvature else np.empty(views)
        for span in spans(views, _VIEWS_A_TASK):
            dx, dy = g.directions(span)
            major = np.maximum(np.abs(dx), np.abs(dy))
            gain[span] = g.pixel_size * g.spacing * np.hypot(dx, dy) / major**2
            if g.curvature:
                reach[span, MARGIN:-MARGIN] = major / g.spacing
            else:
                reach[span] = major[:, 0] / g.spacing
        return (gain, None, reach) if g.curvature else (gain, reach, None)

    def _gather(
        self,
        sinogram: np.ndarray,
        image: np.ndarray,
        gain: np.ndarray | float,
        view_reach: np.ndarray | None,
        bin_reach: np.ndarray | None,
    ) -> None:
        table = _zeros(len(sinogram), sinogram.shape[1] + 2 * MARGIN)
        np.multiply(sinogram, gain, out=table[:, MARGIN:-MARGIN])

        def gather(rows: slice) -> None:
            band = (rows.start, rows.stop)
            backproject_rows(
                self._lanes, table, MARGIN, view_reach, bin_reach, self._waves, self._beam, band, image
            )

        run_tasks(gather, spans(len(image), TILE_ROWS * -(-len(image) // (4 * thread_count() * TILE_ROWS))))


def _each_slice(
    function: Callable[[np.ndarray, np.ndarray], None], batch: Tensor, shape: tuple[int, int]
) -> Tensor:
    """Threads share out the slices where there are many, and each slice's work where there are few."""
    inputs = batch.contiguous().numpy(force=True)
    outputs = np.empty((len(batch), *shape), np.float32)
    if len(batch) >= 4 * thread_count():
        run_tasks(lambda index: function(inputs[index], outputs[index]), range(len(batch)))
    else:
        for one, result in zip(inputs, outputs, strict=True):
            function(one, result)
    return torch.from_numpy(outputs)
