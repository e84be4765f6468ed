"""Cone-beam projection on the CPU, one column of voxels and one view at a time.

A column of voxels has one depth, so it lands on evenly spaced rows of a few detector columns. Both kinds of column
are stored contiguously, with `margin` zeros before and after. The work is then a resampling of one onto the other, by
permutes within a register, and a weighted sum of whole columns. `ConeGeometry` explains the symbols.

`beam` is (spacing, center, curvature, row_spacing, center_row, center_slice). `gains` is `(views, bins + 1)`: for
Joseph's method one over the larger of each ray's x and y direction, and 0 after the last bin.
"""

import math
from typing import Any

import numpy as np

from lightning_recon.physics.compiled import inlined, kernel
from lightning_recon.physics.ct.backends.simd import (
    ONE,
    POINT,
    absolute,
    address,
    advance,
    fixed_ramp,
    load,
    load_window,
    maximum,
    pick,
    ramp,
    splat,
    split_fixed,
    store,
)

TILE = (8, 16)
"""Rows and columns of the columns of voxels that stay in the cache while every view crosses them."""
_FINE = 16
"""Further fractional bits of a position that is carried along a whole column."""


@inlined
def _interpolate(lanes: Any, source: Any, base: int, position: Any, sharpness: Any, taps: int) -> Any:
    """Sum `taps` samples under a hat. `taps` = 0 stands for plain linear interpolation."""
    index, above_one = split_fixed(position)
    if taps == 0:
        left = pick(load_window(source, base, lanes), index)
        return left + (above_one - 1.0) * (pick(load_window(source, base + 1, lanes), index) - left)
    # The first tap is the first sample under the hat's rising side.
    rising = (2.0 - above_one) * sharpness
    total = maximum(1.0 - absolute(rising - 1.0), 0.0) * pick(load_window(source, base, lanes), index)
    falling = rising - 1.0
    for tap in range(1, taps):
        falling = falling + sharpness
        total = total + maximum(1.0 - absolute(falling), 0.0) * pick(
            load_window(source, base + tap, lanes), index
        )
    return total


@inlined
def _sweep(lanes: Any, source: Any, out: Any, span: Any, line: Any, taps: int, adds: bool) -> None:
    """Resample onto `out[span]`. Where samples lie far apart, a step fills only the lanes that one window serves."""
    (first, last), (start, step, reach, per_step), width = span, line, len(lanes)
    used = min(width, int((31 if width == 16 else width - 1) * per_step) + 1)
    keep = 1.0 - maximum(1.0 - maximum(used - ramp(lanes), 0.0), 0.0)
    offsets, sharpness = fixed_ramp(lanes, 0, int(step * ONE)), splat(per_step, lanes)
    position = int((start + first * step + 1 - reach) * (ONE << _FINE))
    stride = int(step * used * (ONE << _FINE))
    before, at = load(out, first, lanes), first
    while at < last:
        within = offsets + ((position >> _FINE) & (ONE - 1))
        value = _interpolate(lanes, source, position >> (POINT + _FINE), within, sharpness, taps)
        if adds:
            # Loaded ahead of the store that it may overlap, which the load would have to wait for.
            value, before = before + keep * value, load(out, at + used, lanes)
        store(out, at, value)
        position, at = position + stride, at + used
    if not adds:
        store(out, at, splat(0.0, lanes))


@inlined
def _resample(lanes: Any, source: Any, out: Any, span: Any, line: Any, linear: bool, adds: bool) -> None:
    """`out[n]` takes `source[m]` with the weight max(0, 1 - |start + n * step - m| / reach).

    `line` is (start, step, reach, 1 / step). The reach is 1 if `linear`, and else the step, which makes this the
    transpose of linear interpolation in the other direction.
    """
    if linear:
        _sweep(lanes, source, out, span, line, 0, adds)
    elif line[2] <= 1:
        _sweep(lanes, source, out, span, line, 2, adds)
    elif line[2] <= 1.5:
        _sweep(lanes, source, out, span, line, 3, adds)
    else:
        _sweep(lanes, source, out, span, line, math.ceil(2 * line[2]), adds)


@inlined
def _span(line: Any, source_size: int, size: int) -> tuple[int, int]:
    """The samples of the output that the source reaches."""
    start, _, reach, per_step = line
    first, last = (-reach - start) * per_step + 1, (source_size - 1 + reach - start) * per_step + 1
    return int(min(max(first, 0.0), size)), int(min(max(last, 0.0), size))


@inlined
def _land(x: float, y: float, cos: float, sin: float, beam: Any, bins: int, joseph: bool) -> Any:
    """Return a column's depth, one over it, where it lands, and the first and last bin that may weigh it."""
    spacing, center, curvature = beam[:3]
    depth = 1 + curvature * (y * cos - x * sin)
    nearness = 1 / depth
    t = (x * cos + y * sin) * nearness
    landing, reach = t * (1 / spacing) + center, 1.0
    if joseph:
        # The larger direction changes by at most the curvature for each voxel that a ray lies aside.
        major = max(abs(curvature * t * cos - sin), abs(curvature * t * sin + cos))
        reach = major * nearness * (1 / spacing) * (1 + 2 * curvature * nearness)
    first, last = max(math.floor(landing - reach) + 1, 0), min(math.floor(landing + reach), bins - 1)
    return depth, nearness, landing, first, last


@inlined
def _weight(gains: Any, bin_: int, place: Any, spacing: float, joseph: bool) -> float:
    depth, nearness, landing = place[:3]
    if joseph:
        return max(1 - abs(landing - bin_) * spacing * depth * gains[bin_], 0.0) * gains[bin_]
    return max(1 - abs(landing - bin_), 0.0) * nearness * nearness * gains[bin_]


@kernel
def backproject_tiles(
    lanes: Any,
    table: np.ndarray,
    rows: int,
    margin: int,
    waves: np.ndarray,
    gains: np.ndarray,
    beam: Any,
    joseph: bool,
    top: int,
    work: np.ndarray,
    volume: np.ndarray,
) -> None:
    """Add `table`, `(views, bins + 1, padded rows)`, to the row of tiles of `volume` that starts at `top`.

    `work` is zeros, with a padded column for each of a tile's and one more.
    """
    (slices, height, across), (views, columns, stride), width = volume.shape, table.shape, len(lanes)
    spacing, _, _, row_spacing, center_row, center_slice = beam
    tile_rows, blended = min(TILE[0], height - top), advance(address(work[-1]), margin)
    for left in range(0, across, TILE[1]):
        tile_columns = min(TILE[1], across - left)
        for view in range(views):
            cos, sin, view_gains = waves[view, 0], waves[view, 1], advance(address(gains), view * columns)
            for number in range(tile_rows * tile_columns):
                x = left + number % tile_columns - (across - 1) / 2
                y = (height - 1) / 2 - top - number // tile_columns
                place = _land(x, y, cos, sin, beam, columns - 1, joseph)
                step = place[1] * (1 / row_spacing)
                line = (
                    center_row - center_slice * step,
                    step,
                    step if joseph else 1.0,
                    place[0] * row_spacing,
                )
                span = _span(line, rows, slices)
                if place[3] > place[4] or span[0] >= span[1]:
                    continue
                low = int(max(line[0] + span[0] * step - line[2], 0.0)) & -width
                high = int(min(line[0] + (span[1] - 1) * step + line[2] + 2, rows))
                for bin_ in range(place[3], place[4] + 1, 2):
                    one = advance(address(table), (view * columns + bin_) * stride + margin)
                    own = splat(_weight(view_gains, bin_, place, spacing, joseph), lanes)
                    next_ = splat(_weight(view_gains, bin_ + 1, place, spacing, joseph), lanes)
                    if bin_ == place[3]:
                        for at in range(low, high, width):
                            store(
                                blended,
                                at,
                                own * load(one, at, lanes) + next_ * load(one, at + stride, lanes),
                            )
                    else:
                        for at in range(low, high, width):
                            total = load(blended, at, lanes) + own * load(one, at, lanes)
                            store(blended, at, total + next_ * load(one, at + stride, lanes))
                sums = advance(address(work), number * work.shape[1] + margin)
                _resample(lanes, blended, sums, span, line, not joseph, True)
        for row in range(tile_rows):
            for k in range(slices):
                out = volume[k, top + row, left:]
                for column in range(tile_columns):
                    out[column] += work[np.uintp(row * tile_columns + column), np.uintp(margin + k)]
        work[:-1] = 0


@kernel
def project_views(
    lanes: Any,
    table: np.ndarray,
    rows: int,
    margin: int,
    waves: np.ndarray,
    gains: np.ndarray,
    beam: Any,
    joseph: bool,
    work: np.ndarray,
    volume: np.ndarray,
) -> None:
    """Add the projections of `volume` to `table`: the transpose of `backproject_tiles`."""
    (slices, height, across), (views, columns, stride), width = volume.shape, table.shape, len(lanes)
    spacing, _, _, row_spacing, center_row, center_slice = beam
    at_rows, filled = advance(address(work[-1]), margin), np.empty(len(work), np.bool_)
    for top in range(0, height, TILE[0]):
        for left in range(0, across, TILE[1]):
            tile_rows, tile_columns = min(TILE[0], height - top), min(TILE[1], across - left)
            for row in range(tile_rows):
                for k in range(slices):
                    given = volume[k, top + row, left:]
                    for column in range(tile_columns):
                        work[np.uintp(row * tile_columns + column), np.uintp(margin + k)] = given[column]
            for number in range(tile_rows * tile_columns):
                filled[number] = work[number, margin : margin + slices].any()
            for view in range(views):
                cos, sin, view_gains = waves[view, 0], waves[view, 1], advance(address(gains), view * columns)
                for number in range(tile_rows * tile_columns):
                    if not filled[number]:
                        continue
                    x = left + number % tile_columns - (across - 1) / 2
                    y = (height - 1) / 2 - top - number // tile_columns
                    place = _land(x, y, cos, sin, beam, columns - 1, joseph)
                    step = place[0] * row_spacing
                    line = (
                        center_slice - center_row * step,
                        step,
                        1.0 if joseph else step,
                        place[1] * (1 / row_spacing),
                    )
                    span = _span(line, slices, rows)
                    if place[3] > place[4] or span[0] >= span[1]:
                        continue
                    low, voxels = span[0] & -width, advance(address(work), number * work.shape[1] + margin)
                    store(at_rows, low, splat(0.0, lanes))
                    _resample(lanes, voxels, at_rows, span, line, joseph, False)
                    for bin_ in range(place[3], place[4] + 1, 2):
                        one = advance(address(table), (view * columns + bin_) * stride + margin)
                        own = splat(_weight(view_gains, bin_, place, spacing, joseph), lanes)
                        next_ = splat(_weight(view_gains, bin_ + 1, place, spacing, joseph), lanes)
                        for at in range(low, span[1], width):
                            value = load(at_rows, at, lanes)
                            store(one, at, load(one, at, lanes) + own * value)
                            store(one, at + stride, load(one, at + stride, lanes) + next_ * value)
