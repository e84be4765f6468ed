"""The ray transform of a stack with neighbouring rays or pixels as vector lanes. It needs x86's permutes."""

from functools import cached_property, partial

import numpy as np

from lightning_recon.physics.compiled import run_tasks, thread_count
from lightning_recon.physics.ct.backends import arguments
from lightning_recon.physics.ct.backends.arguments import beam, spans, waves
from lightning_recon.physics.ct.backends.backward_kernel import STRIP, TILE_ROWS, WINDOW, backproject_rows
from lightning_recon.physics.ct.backends.copy_kernels import exchange_rows, move_matrix
from lightning_recon.physics.ct.backends.forward_kernel import (
    BLOCK,
    MARGIN,
    cross_slab,
    group_rays,
    widest_group,
)
from lightning_recon.physics.ct.backends.stacks import Stack

PLANES = (1, 2, 4)
"""The numbers of images that the kernels take. Some may be idle."""
_VIEWS_A_TASK = 32
_ROWS_A_TASK = 64
_VALUES_A_TASK = 2**19
"""Copying fewer than these is not worth waking a thread."""


def _stride(size: int) -> int:
    """Return room for `size` floats in an odd number of cache lines, so that lines do not share one cache set."""
    return 16 * (-(-size // 16) | 1)


def _slab_lines(size: int) -> int:
    """Return how many lines of that size are copied at once. Fewer take less memory, but trace the rays more often."""
    return 512 if size <= 1024 else 256


def _shares(total: int, most: int, multiple: int = 1) -> list[slice]:
    """Return spans of at most `most`, and shorter ones if the threads would have too few."""
    return spans(total, min(most, multiple * -(-total // (4 * thread_count() * multiple))))


class PermutingProjector:
    """Projects a stack with neighbouring rays or pixels in the vector lanes.

    Every method adds to its second argument. Both arguments are whole batches of contiguous float32.
    """

    def __init__(self, stack: Stack, lanes: tuple[int, ...]) -> None:
        self.stack, self.geometry, self._lanes = stack, stack.geometry, lanes
        self._planes = (0,) * min(count for count in PLANES if count >= len(stack))
        self._beam, self._waves = beam(self.geometry), waves(self.geometry.angles)

    def project(self, pixels: np.ndarray, sinograms: np.ndarray) -> None:
        sideways = np.abs(self._waves[:, 0]) < np.abs(self._waves[:, 1])
        for axis in (0, 1):
            if not self.geometry.curvature and not (sideways == axis).any():
                continue
            (lines, size), layout = self.stack.lines(axis)
            # One more line holds the zeros that follow the last.
            slab = arguments.zeros(
                -(-min(lines, _slab_lines(size)) // BLOCK) * BLOCK + 1,
                len(self._planes),
                _stride(size + MARGIN),
            )
            tasks = [
                views
                for views in _shares(len(sideways), _VIEWS_A_TASK)
                if self.geometry.curvature or (sideways[views] == axis).any()
            ]
            for span in spans(lines, _slab_lines(size)):
                shape = (span.stop - span.start, size)
                slab[shape[0] : shape[0] + BLOCK] = 0
                self._move(pixels, layout, span, size, slab, fill=True)
                run_tasks(partial(self._cross, slab, shape, axis, span.start, sinograms), tasks)

    def backproject(self, sinograms: np.ndarray, pixels: np.ndarray) -> None:
        self._gather(sinograms, pixels, *self._adjoint_tables)

    def smear(self, sinograms: np.ndarray, pixels: np.ndarray) -> None:
        views = len(self._waves)
        reach = None if self.geometry.curvature else np.ones(views)
        self._gather(sinograms, pixels, np.ones((views, 1), np.float32), reach, None)

    def _cross(
        self,
        slab: np.ndarray,
        shape: tuple[int, int],
        axis: int,
        top: int,
        sinograms: np.ndarray,
        views: slice,
    ) -> None:
        """Add these views of a slab that starts at line `top` to the sinograms."""
        g, count, width = self.geometry, views.stop - views.start, len(self._lanes)
        row, column = ((side - 1) / 2 - top * (axis == n) for n, side in enumerate(g.image_shape))
        rays = arguments.zeros(2, count, g.bins + width, dtype=np.float64)
        lengths = np.empty((count, g.bins if g.curvature else 1), np.float32)
        groups = np.zeros((g.bins, count, 2), np.int32)
        scanner = self._waves[views], self._beam, (row, column)
        extent = shape[0], width, widest_group(width, len(self._planes))
        if found := group_rays(*scanner, axis, extent, rays, lengths, groups):
            sums = arguments.zeros(count, len(self._planes), g.bins + width)
            cross_slab(self._lanes, self._planes, slab, shape, rays, groups[:found], sums)
            exchange_rows(sinograms.reshape(-1, g.bins), self.stack.links_of(views), lengths, sums, 0, False)

    @cached_property
    def _adjoint_tables(self) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
        """Each ray's gain, and its reach in bins: one a view for a parallel beam, one a bin for a fan."""
        g = self.geometry
        views = len(g.angles)
        gain = np.empty((views, g.bins if g.curvature else 1), np.float32)
        reach = arguments.zeros(views, _stride(g.bins + 2 * WINDOW)) if g.curvature else np.empty(views)
        for span in spans(views, _VIEWS_A_TASK if g.curvature else views):
            dx, dy = g.directions(span)
            major = np.maximum(np.abs(dx), np.abs(dy))
            gain[span] = g.pixel_size * g.spacing * np.hypot(dx, dy) / major**2
            if g.curvature:
                reach[span, WINDOW : WINDOW + g.bins] = major / g.spacing
            else:
                reach[span] = major[:, 0] / g.spacing
        return (gain, None, reach) if g.curvature else (gain, reach, None)

    def _gather(
        self,
        sinograms: np.ndarray,
        pixels: np.ndarray,
        gain: np.ndarray,
        view_reach: np.ndarray | None,
        bin_reach: np.ndarray | None,
    ) -> None:
        g, planes = self.geometry, len(self._planes)
        (height, width), rows = g.image_shape, sinograms.reshape(-1, g.bins)
        table = arguments.zeros(len(g.angles), planes, _stride(g.bins + 2 * WINDOW))
        run_tasks(
            lambda views: exchange_rows(
                rows, self.stack.links_of(views), gain[views], table[views], WINDOW, True
            ),
            spans(len(table), -(-_VALUES_A_TASK // table[0].size)),
        )
        slab = arguments.zeros(min(height, _slab_lines(width)), planes, _stride(width))
        detector = table, (WINDOW, g.bins), view_reach, bin_reach, self._waves, self._beam

        def gather(top: int, own: slice) -> None:
            corner = -(width - 1) / 2, (height - 1) / 2 - top - own.start
            shape, strip = (own.stop - own.start, width), arguments.zeros(_ROWS_A_TASK, STRIP)
            backproject_rows(self._lanes, self._planes, *detector, corner, shape, strip, slab[own.start :])

        for span in spans(height, _slab_lines(width)):
            run_tasks(partial(gather, span.start), _shares(span.stop - span.start, _ROWS_A_TASK, TILE_ROWS))
            self._move(pixels, self.stack.layout, span, width, slab, fill=False)

    def _move(
        self, pixels: np.ndarray, layout: np.ndarray, lines: slice, size: int, slab: np.ndarray, fill: bool
    ) -> None:
        """Copy these lines of the images into the slab, behind its margin, or add the slab to them."""
        _, planes, stride = slab.shape

        def move(plane: int, own: slice) -> None:
            first, down, along, _ = layout[plane].tolist()
            image = pixels.ravel(), (first + (lines.start + own.start) * down, down, along)
            buffer = slab.ravel(), ((own.start * planes + plane) * stride + MARGIN * fill, planes * stride, 1)
            target, source = (buffer, image) if fill else (image, buffer)
            move_matrix(*target, *source, (own.stop - own.start, size), not fill)

        # One image after another, because the copies of a slice overlap.
        for plane in range(len(layout)):
            run_tasks(partial(move, plane), spans(lines.stop - lines.start, -(-_VALUES_A_TASK // size)))
