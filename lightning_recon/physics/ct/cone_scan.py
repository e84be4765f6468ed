"""A cone-beam scan that stays in its file, and is read by detector rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.physics.ct.cone.beam import ConeBeam
from lightning_recon.physics.ct.cone.geometry import clipped
from lightning_recon.physics.scan import Frame, Scan
from lightning_recon.physics.stream import ScanStream

Row = tuple[Tensor, Tensor | None]
"""One detector row's `(views, bins)` line integrals and, if known, their weights."""
RowSource = Callable[[Sequence[int]], Iterator[Row]]
"""Yields the rows with the given numbers, which rise."""


@dataclass(frozen=True, eq=False)
class ConeScan:
    """What a `Scan` of a `ConeBeam` holds, without its data in memory.

    Attributes:
        operator: on the grid that an iterative method solves on, of which `frame` may show only a part.
        thinned: the same scan with fewer views, if that is quicker to read.
        is_part: whether only some slices are wanted, so that rows which miss them can stay unread.
        growth: how many times as many voxels it may have once its preparation is done.
    """

    operator: ConeBeam
    read: RowSource
    frame: Frame = field(default_factory=Frame)
    origin: dict[str, Any] = field(default_factory=dict)
    noise: float | None = None
    thinned: "ConeScan | None" = None
    is_part: bool = False
    growth: float = 1.0

    @classmethod
    def of(cls, scan: Scan) -> "ConeScan":
        """Wrap one volume's scan that is in memory."""

        def read(rows: Sequence[int]) -> Iterator[Row]:
            return (
                (scan.data[:, row], None if scan.weights is None else scan.weights[:, row]) for row in rows
            )

        return cls(cast(ConeBeam, scan.operator), read, scan.frame, scan.origin, scan.noise)

    @property
    def slices(self) -> range:
        """The operator's slices that are shown."""
        return range(*self.frame.slices or (self.operator.image_shape[0],))

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The shape of the volume as it is shown, after any crop."""
        return len(self.slices), *(self.frame.crop or self.operator.image_shape[1:])

    @property
    def cropped(self) -> ConeBeam:
        """The operator of all slices, each only as large as it is shown."""
        return self.operator.changed(volume_shape=(self.operator.image_shape[0], *self.image_shape[1:]))

    def stream(self) -> ScanStream:
        """Return a stream of one scan, which is read when it is first asked for."""
        whole = cache(self.whole)
        return ScanStream((), lambda: iter([whole()]), self)

    def selected(self, numbers: range) -> "ConeScan":
        """Return the scan of these of the shown slices."""
        if len(numbers) == len(self.slices):
            return self
        kept = self.slices[numbers.start : numbers.stop : numbers.step]
        frame = replace(self.frame.of_slices(numbers), slices=(kept.start, kept[-1] + 1, kept.step))
        return replace(self, frame=frame, is_part=True)

    def needed(self) -> tuple[ConeBeam, range, range]:
        """Return the operator that an iterative method needs for the shown slices, and its slices and rows."""
        depth = self.operator.image_shape[0]
        if not self.is_part:
            return self.operator, range(depth), range(self.operator.data_shape[1])
        span = self.cropped.slab(self.slices.start, self.slices[-1] + 1)[1]
        rows = range(span.start, span.stop)
        operator = with_rows(self.operator, rows)
        crossed = slices_crossed(operator)
        slices = clipped(
            range(min(crossed.start, self.slices.start), max(crossed.stop, self.slices[-1] + 1)), depth
        )
        return with_slices(operator, slices), slices, rows

    def whole(self) -> Scan:
        """Read all that the shown slices need into memory."""
        operator, slices, rows = self.needed()
        data, weights = torch.empty(operator.data_shape), None
        for place, (row, own_weights) in enumerate(self.read(rows)):
            data[:, place] = row
            if own_weights is not None:
                weights = torch.ones_like(data) if weights is None else weights
                weights[:, place] = own_weights
        frame = self.frame
        if frame.slices is not None:
            start, stop, step = frame.slices
            frame = replace(frame, slices=(start - slices.start, stop - slices.start, step))
        return Scan(data, operator, self.noise, weights, frame, self.origin)

    def resized(self, height: int, width: int) -> "ConeScan":
        """Return the scan with slices of another size. Smaller ones show the same field in larger voxels.

        The detector is binned to suit the voxels. Larger slices keep the voxels, and show a wider field.
        """
        g, (_, *shown), span = self.operator.geometry, self.image_shape, self.slices
        scale = max(1.0, max(shown) / max(height, width))
        plane = [
            side + 2 * max(0, math.ceil((old / scale - side) / 2 - 0.25))
            for side, old in zip((height, width), g.fan.image_shape, strict=True)
        ]
        extent = span[-1] + 1 - span.start
        depth = max(1, round(extent / scale))
        before, after = (math.ceil(margin / scale) for margin in (span.start, g.slices - 1 - span[-1]))
        middle = (span.start + span[-1]) / 2
        scan = self._binned(int(np.clip(scale / g.fan.spacing + 1e-6, 1, min(g.rows, g.fan.bins // 2))))
        operator = scan.operator.changed(
            volume_shape=(before + depth + after, *plane),
            voxel_size=g.fan.pixel_size * scale,
            center_slice=before + (depth - 1) / 2 + (g.center_slice - middle) / scale,
        )
        affine = self.frame.affine
        if affine is not None:  # The middle of the volume stays in its place.
            to_old = np.diag([scale, scale, scale / span.step, 1])
            old, new = (np.array(shape[::-1]) - 1 for shape in (self.image_shape, (depth, height, width)))
            to_old[:3, 3] = (old - to_old.diagonal()[:3] * new) / 2
            affine = affine @ to_old
        frame = replace(self.frame, affine=affine, crop=(height, width), slices=(before, before + depth, 1))
        return replace(scan, operator=operator, frame=frame)

    def _binned(self, factor: int) -> "ConeScan":
        """Return the scan whose detector pixels are the means of `factor` x `factor` of these."""
        if factor == 1:
            return self

        def mean(rows: list[Tensor]) -> Tensor:
            return F.avg_pool1d(torch.stack(rows).mean(dim=0), factor)

        def read(rows: Sequence[int]) -> Iterator[Row]:
            fine = self.read([row * factor + offset for row in rows for offset in range(factor)])
            for _ in rows:
                data, weights = zip(*(next(fine) for _ in range(factor)), strict=True)
                yield mean(list(data)), None if weights[0] is None else mean(list(weights))

        noise = self.noise and self.noise / factor
        return replace(self, operator=self.operator.binned(factor), read=read, noise=noise)


def with_rows(operator: ConeBeam, rows: range) -> ConeBeam:
    """Return the operator whose detector has only these neighbouring rows."""
    g = operator.geometry
    return operator.changed(det_shape=(len(rows), g.fan.bins), center_row=g.center_row - rows.start)


def with_slices(operator: ConeBeam, slices: range) -> ConeBeam:
    """Return the operator whose volume has these neighbouring slices, which may lie beyond its own."""
    g = operator.geometry
    return operator.changed(
        volume_shape=(len(slices), *g.fan.image_shape), center_slice=g.center_slice - slices.start
    )


def slice_reach(operator: ConeBeam) -> np.ndarray:
    """Return for each detector row the lowest and highest slice that its rays meet in the slices' inscribed circle."""
    g, tilt = operator.geometry, operator.arguments()["tilt"]
    swing = g.fan.curvature * max(g.fan.image_shape) / 2
    rise = abs(math.sin(tilt)) * np.abs(g.fan.offsets).max()
    heights = (g.heights[:, None] + [-rise, rise, -rise, rise]) * [1 - swing, 1 - swing, 1 + swing, 1 + swing]
    return g.center_slice + np.column_stack([heights.min(axis=1), heights.max(axis=1)])


def slices_crossed(operator: ConeBeam) -> range:
    """Return the slices, within the volume or beyond it, that any of the operator's rays meet."""
    reach = slice_reach(operator)
    return range(math.floor(reach.min()), math.ceil(reach.max()) + 1)
