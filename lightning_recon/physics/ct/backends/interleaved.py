"""The ray transform of a stack of images that share their rays: buffers and threads around `interleaved_kernels`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from lightning_recon.physics.compiled import run_tasks, thread_count
from lightning_recon.physics.ct.backends import arguments
from lightning_recon.physics.ct.backends.arguments import CACHE_LINE, beam, spans, waves
from lightning_recon.physics.ct.backends.interleaved_kernels import (
    BAND,
    FLOATS,
    INTEGERS,
    PAD,
    cross_band,
    exchange_band,
    exchange_bins,
    smear_band,
    trace_rays,
)
from lightning_recon.physics.ct.backends.stacks import Stack

WIDTHS = (4, 8, 16)
"""The numbers of lanes that a vector may have. Some may be idle."""
_MOST_VIEWS = 192
"""Views that are interleaved at once. More would copy each band less often, but take more memory."""
_LEAST_VIEWS = 8
"""Views that are worth a thread, which has to interleave the images for itself."""
_PAGE, _STAGGER = 4096, 5 * CACHE_LINE
"""Lines of a band start this many bytes apart within a page, so that they share no cache set."""
_Planes = tuple[np.ndarray, np.ndarray]


class _Band(NamedTuple):
    """One thread's interleaved lines, `(BAND, stride, lanes)`, and its scratch memory."""

    pixels: np.ndarray
    integers: np.ndarray
    floats: np.ndarray


class _Rays(NamedTuple):
    """What `trace_rays` found, and a vector of zeros for each ray."""

    lines: np.ndarray
    slots: np.ndarray
    lengths: np.ndarray
    values: np.ndarray


class InterleavedProjector:
    """Projects a stack with one image in each vector lane.

    Every method adds to its second argument. Both arguments are whole batches of contiguous float32.
    """

    def __init__(self, stack: Stack) -> None:
        self.stack, self.geometry = stack, stack.geometry
        self.width = min(width for width in WIDTHS if width >= len(stack))
        self._lanes = (0,) * self.width
        self._middle = tuple((side - 1) / 2 for side in self.geometry.image_shape)

    def project(self, pixels: np.ndarray, sinograms: np.ndarray) -> None:
        planes = pixels.ravel(), pixels.ravel()

        def project_views(views: slice) -> None:
            for axis, rays in self._trace(views):
                (lines, size), layout = self.stack.lines(axis)
                band = self._band(size)
                for span in spans(lines, BAND):
                    height = span.stop - span.start
                    band.pixels[height:] = 0
                    exchange_band(planes, layout, span.start, (height, size), band.pixels, True)
                    cross_band(self._lanes, *band, span.start, size, rays.lines, rays.values, True)
                self._exchange(sinograms, views, rays.slots, rays.lengths, rays.values, False)

        threads = min(thread_count(), -(-len(self.geometry.angles) // _LEAST_VIEWS))
        run_tasks(project_views, self._view_spans(threads))

    def backproject(self, sinograms: np.ndarray, pixels: np.ndarray) -> None:
        g = self.geometry
        if not g.curvature and g.spacing >= 1:
            # A pixel then lies on at most two rays of a view, and gathering those is quicker than scattering.
            major = np.abs(waves(g.angles)).max(axis=1)
            self._gather(sinograms, pixels, major / g.spacing, g.pixel_size * g.spacing / major**2)
            return

        def spread(rays: _Rays, band: _Band, top: int, shape: tuple[int, int]) -> None:
            cross_band(self._lanes, *band, top, shape[1], rays.lines, rays.values, False)

        with self._planes(pixels) as planes:
            for views in self._view_spans(1):
                for axis, rays in self._trace(views):
                    self._exchange(sinograms, views, rays.slots, rays.lengths, rays.values, True)
                    self._add_bands(planes, axis, partial(spread, rays))

    def smear(self, sinograms: np.ndarray, pixels: np.ndarray) -> None:
        ones = np.ones(len(self.geometry.angles))
        self._gather(sinograms, pixels, ones, ones)

    def _gather(
        self, sinograms: np.ndarray, pixels: np.ndarray, reaches: np.ndarray, gains: np.ndarray
    ) -> None:
        """Back-project by `smear_band`, with a reach and a gain for each view."""
        g, (row, column) = self.geometry, self._middle
        every_wave, room = waves(g.angles), g.bins + 3

        def gather(views: slice, table: np.ndarray, band: _Band, top: int, shape: tuple[int, int]) -> None:
            rays = every_wave[views], reaches[views], beam(g)
            smear_band(self._lanes, *band, (-column, row - top), shape, *rays, table)

        with self._planes(pixels) as planes:
            for views in self._view_spans(1):
                table = arguments.zeros(views.stop - views.start, room, self.width)
                values, weights = table.reshape(-1, self.width), gains[views].astype(np.float32).repeat(room)
                slots = np.arange(len(values), dtype=np.int32).reshape(-1, room)[:, 1:-2].copy()
                self._exchange(sinograms, views, slots, weights, values, True)
                self._add_bands(planes, 0, partial(gather, views, table))

    @contextmanager
    def _planes(self, pixels: np.ndarray) -> Iterator[_Planes]:
        """Sum the images that lie on their side apart, because their bands cross those of other threads."""
        if not self.stack.layout[:, 3].any():
            yield pixels.ravel(), pixels.ravel()
            return
        sideways = arguments.zeros(*pixels.shape)
        yield pixels.ravel(), sideways.ravel()
        pixels += sideways

    def _view_spans(self, multiple: int) -> list[slice]:
        """Return even shares of the views, as few as there may be in a multiple of `multiple`."""
        views = len(self.geometry.angles)
        shares = multiple * -(-views // (multiple * _MOST_VIEWS))
        return spans(views, -(-views // shares))

    def _band(self, size: int) -> _Band:
        vector = 4 * self.width
        needed = (size + 2 * PAD) * vector
        pixels = arguments.zeros(BAND, (needed + (_STAGGER - needed) % _PAGE) // vector, self.width)
        return _Band(pixels, arguments.zeros(INTEGERS, dtype=np.int32), arguments.zeros(FLOATS))

    def _trace(self, views: slice) -> Iterator[tuple[int, _Rays]]:
        """Yield the rays that are sampled by rows, then those sampled by columns, where there are any."""
        g = self.geometry
        slots = arguments.zeros(views.stop - views.start, g.bins, dtype=np.int32)
        lines, lengths = arguments.zeros(slots.size, 2, dtype=np.int64), arguments.zeros(slots.size)
        scanner = waves(g.angles[views]), beam(g), self._middle, self.stack.lines(0)[0]
        for axis in (0, 1):
            if count := trace_rays(*scanner, axis, lines, slots, lengths):
                yield axis, _Rays(lines[:count], slots, lengths, arguments.zeros(count, self.width))

    def _exchange(
        self,
        sinograms: np.ndarray,
        views: slice,
        slots: np.ndarray,
        gains: np.ndarray,
        values: np.ndarray,
        interleave: bool,
    ) -> None:
        exchange_bins(sinograms.ravel(), self.stack.links_of(views), slots, gains, values, interleave)

    def _add_bands(
        self, planes: _Planes, axis: int, fill: Callable[[_Band, int, tuple[int, int]], None]
    ) -> None:
        """Add to the images what `fill(band, first line, shape)` puts into each empty band."""
        (lines, size), layout = self.stack.lines(axis)

        def add(end: int, tops: range) -> None:
            band = self._band(size)
            for top in tops:
                shape = (min(BAND, end - top), size)
                fill(band, top, shape)
                exchange_band(planes, layout, top, shape, band.pixels, False)
                band.pixels.fill(0)

        # One half after the other, so that no two threads write to a line through its mirror images.
        half = min(lines, -(-self.geometry.image_shape[axis] // 2))
        for first, end in ((0, half), (half, lines)):
            tops = range(first, end, BAND)
            shares = min(len(tops), 2 * thread_count())
            run_tasks(partial(add, end), [tops[n::shares] for n in range(shares)])
