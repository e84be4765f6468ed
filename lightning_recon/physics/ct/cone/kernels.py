"""Cone-beam projection on the CPU, one column of voxels and one view at a time.

A column of voxels has one depth, so it lands on evenly spaced rows of a few detector columns. Both kinds of column
are stored contiguously, with `margin` zeros before and after. The work is then a resampling of one onto the other, by
permutes within a register, for two detector columns at once. `ConeGeometry` explains the symbols.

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
_COLUMNS = TILE[0] * TILE[1]
_FINE = 16
"""Further fractional bits of a position that is carried along a whole column."""
_LANDING, _SHARPNESS, _GAIN, _START, _STEP, _PER_STEP = range(6)
"""The rows of a plan's `places`. See `_plan`."""
_FIRST_BIN, _LAST_BIN, _FIRST, _STOP = range(4)
"""The rows of a plan's `bounds`."""


@inlined
def _plan(plan: Any, corner: Any, wave: Any, beam: Any, sizes: Any, joseph: bool, forward: bool) -> None:
    """Work out how each column of a tile meets a view. Without branches, this loop is vectorised too.

    A column weighs bin j by gain * max(0, 1 - |landing - j| * sharpness), before the rays' own `gains`. Output sample
    n, from first to stop, lies at start + n * step in the input. Rows are the output if `forward`, else slices.
    """
    (places, bounds), (cos, sin), (slices, rows, bins) = plan, wave, sizes
    spacing, center, curvature, row_spacing, center_row, center_slice = beam
    per_spacing, per_row_spacing = 1 / spacing, 1 / row_spacing
    input_size, output_size = (slices, rows) if forward else (rows, slices)
    input_center, output_center = (center_slice, center_row) if forward else (center_row, center_slice)
    for number in range(_COLUMNS):
        x, y = corner[0] + number % TILE[1], corner[1] - number // TILE[1]
        depth = 1 + curvature * (y * cos - x * sin)
        nearness = 1 / depth
        t = (x * cos + y * sin) * nearness
        landing = t * per_spacing + center
        # The larger direction changes by at most the curvature for each voxel that a ray lies aside.
        major = max(abs(curvature * t * cos - sin), abs(curvature * t * sin + cos))
        aside = major * nearness * per_spacing * (1 + 2 * curvature * nearness) if joseph else 1.0
        step = depth * row_spacing if forward else nearness * per_row_spacing
        per_step = nearness * per_row_spacing if forward else depth * row_spacing
        start, reach = input_center - output_center * step, 1.0 if forward == joseph else step
        places[_LANDING * _COLUMNS + number] = landing
        places[_SHARPNESS * _COLUMNS + number] = spacing * depth if joseph else 1.0
        places[_GAIN * _COLUMNS + number] = 1.0 if joseph else nearness * nearness
        places[_START * _COLUMNS + number] = start + 1 - reach
        places[_STEP * _COLUMNS + number] = step
        places[_PER_STEP * _COLUMNS + number] = per_step
        bounds[_FIRST_BIN * _COLUMNS + number] = _clipped(landing - aside + 1, bins)
        bounds[_LAST_BIN * _COLUMNS + number] = _clipped(landing + aside + 1, bins) - 1
        bounds[_FIRST * _COLUMNS + number] = _clipped((-reach - start) * per_step + 1, output_size)
        bounds[_STOP * _COLUMNS + number] = _clipped(
            (input_size - 1 + reach - start) * per_step + 1, output_size
        )


@inlined
def _clipped(position: float, size: int) -> Any:
    return np.int32(min(max(position, 0.0), size))


@inlined
def _window(lanes: Any, voxels: Any, pair: Any, at: int, forward: bool) -> Any:
    """Load input samples: of the voxels if `forward`, else of a weighted pair of detector columns."""
    if forward:
        return load_window(voxels, at, lanes)
    one, other, own, next_ = pair
    return own * load_window(one, at, lanes) + next_ * load_window(other, at, lanes)


@inlined
def _sweep(lanes: Any, voxels: Any, pair: Any, line: Any, taps: int, forward: bool) -> None:
    """Add the resampled voxels to a pair of detector columns, or the other way round.

    `taps` = 0 is linear interpolation. Else it is the transpose of that in the other direction: a sum of `taps`
    samples under a hat that reaches one step each way. Where samples lie far apart, only the lanes that one window
    serves are filled at a time.
    """
    (first, stop, start, step, per_step), width = line, len(lanes)
    one_window = width == 16 and taps <= 3
    last_index = 29 if one_window else 31 if width == 16 else width - 1
    used = min(width, int(last_index * per_step) + 1)
    keep = 1.0 - maximum(1.0 - maximum(used - ramp(lanes), 0.0), 0.0)
    offsets, sharpness = fixed_ramp(lanes, 0, int(step * ONE)), splat(per_step, lanes)
    at = first & -width if used == width else first
    position, stride = int((start + at * step) * (ONE << _FINE)), int(step * used * (ONE << _FINE))
    one, other, own, next_ = pair
    out = one if forward else voxels
    before, other_before = load(out, at, lanes), load(other if forward else out, at, lanes)
    while at < stop:
        base = position >> (POINT + _FINE)
        index, above_one = split_fixed(offsets + ((position >> _FINE) & (ONE - 1)))
        window = _window(lanes, voxels, pair, base, forward)
        value = pick(window, index)
        # The first tap is the first sample under the hat's rising side.
        from_peak = (2.0 - above_one) * sharpness - 1.0
        if taps:
            value = value * maximum(1.0 - absolute(from_peak), 0.0)
        for tap in range(1, max(taps, 2)):
            if one_window:
                sample = pick(window, index + tap)
            else:
                sample = pick(_window(lanes, voxels, pair, base + tap, forward), index)
            if taps:
                from_peak = from_peak + sharpness
                value = value + maximum(1.0 - absolute(from_peak), 0.0) * sample
            else:
                value = value + (above_one - 1.0) * (sample - value)
        # The next sums are loaded ahead of the store that they may overlap, which they would have to wait for.
        if forward:
            total, other_before = other_before + keep * next_ * value, load(other, at + used, lanes)
            store(other, at, total)
        total, before = before + (keep * own if forward else keep) * value, load(out, at + used, lanes)
        store(out, at, total)
        position, at = position + stride, at + used


@inlined
def _cross(lanes: Any, voxels: Any, view: Any, plan: Any, number: int, joseph: bool, forward: bool) -> None:
    """Project one column of voxels onto a view, or back. `view` is its first column, their stride and `gains`."""
    (columns, stride, gains), (places, bounds) = view, plan
    first, stop = np.intp(bounds[_FIRST * _COLUMNS + number]), np.intp(bounds[_STOP * _COLUMNS + number])
    if first >= stop:
        return
    landing, step = places[_LANDING * _COLUMNS + number], places[_STEP * _COLUMNS + number]
    sharpness, gain = places[_SHARPNESS * _COLUMNS + number], places[_GAIN * _COLUMNS + number]
    line = first, stop, places[_START * _COLUMNS + number], step, places[_PER_STEP * _COLUMNS + number]
    bin_ = np.intp(bounds[_FIRST_BIN * _COLUMNS + number])
    while bin_ <= bounds[_LAST_BIN * _COLUMNS + number]:
        own = max(1 - abs(landing - bin_) * sharpness * gains[bin_], 0.0) * gains[bin_]
        next_ = max(1 - abs(landing - bin_ - 1) * sharpness * gains[bin_ + 1], 0.0) * gains[bin_ + 1]
        one = advance(columns, bin_ * stride)
        pair = one, advance(one, stride), np.float32(own * gain), np.float32(next_ * gain)
        if forward == joseph:
            _sweep(lanes, voxels, pair, line, 0, forward)
        elif step <= 1:
            _sweep(lanes, voxels, pair, line, 2, forward)
        elif step <= 1.5:
            _sweep(lanes, voxels, pair, line, 3, forward)
        else:
            _sweep(lanes, voxels, pair, line, max(4, math.ceil(2 * step)), forward)
        bin_ += 2


@inlined
def _cross_tile(
    lanes: Any, scan: Any, shape: Any, top: int, left: int, work: Any, wanted: Any, forward: bool
) -> None:
    """Project the `wanted` columns of the tile in `work` onto every view, or back."""
    (table, rows, margin, waves, gains, beam, joseph), (slices, height, width) = scan, shape
    views, columns, stride = table.shape
    places, bounds = np.empty(6 * _COLUMNS), np.empty(4 * _COLUMNS, np.int32)
    plan, corner = (address(places), address(bounds)), (left - (width - 1) / 2, (height - 1) / 2 - top)
    tile, length = advance(address(work), margin), work.shape[1]
    for n in range(views):
        _plan(plan, corner, (waves[n, 0], waves[n, 1]), beam, (slices, rows, columns - 1), joseph, forward)
        view = (
            advance(address(table), n * columns * stride + margin),
            stride,
            advance(address(gains), n * columns),
        )
        for number in range(_COLUMNS):
            if wanted[number]:
                _cross(lanes, advance(tile, number * length), view, plan, number, joseph, forward)
    places[0] = bounds[0] = 0  # Keeps both alive while their pointers are in use.


@kernel
def backproject_tiles(lanes: Any, scan: Any, top: int, work: np.ndarray, volume: np.ndarray) -> None:
    """Add the back-projection to the row of tiles of `volume` that starts at `top`.

    `scan` is (table, rows, margin, waves, gains, beam, joseph), where the table is `(views, bins + 1, padded rows)`.
    `work` is zeros, with a padded column for each of a tile's.
    """
    (slices, height, width), margin, inside = volume.shape, scan[2], np.empty(_COLUMNS, np.bool_)
    for left in range(0, width, TILE[1]):
        tile_rows, tile_columns = min(TILE[0], height - top), min(TILE[1], width - left)
        for number in range(_COLUMNS):
            inside[number] = number // TILE[1] < tile_rows and number % TILE[1] < tile_columns
        _cross_tile(lanes, scan, volume.shape, top, left, work, inside, False)
        for k in range(slices):
            for row in range(tile_rows):
                out = advance(address(volume), (k * height + top + row) * width + left)
                for column in range(tile_columns):
                    out[column] += work[np.uintp(row * TILE[1] + column), np.uintp(margin + k)]
        work[:] = 0


@kernel
def project_views(lanes: Any, scan: Any, work: np.ndarray, volume: np.ndarray) -> None:
    """Add the projections of `volume` to the table: the transpose of `backproject_tiles`."""
    (slices, height, width), margin, filled = volume.shape, scan[2], np.empty(_COLUMNS, np.bool_)
    for top in range(0, height, TILE[0]):
        for left in range(0, width, TILE[1]):
            tile_rows, tile_columns = min(TILE[0], height - top), min(TILE[1], width - left)
            for k in range(slices):
                for row in range(tile_rows):
                    given = advance(address(volume), (k * height + top + row) * width + left)
                    for column in range(tile_columns):
                        work[np.uintp(row * TILE[1] + column), np.uintp(margin + k)] = given[column]
            for number in range(_COLUMNS):
                inside = number // TILE[1] < tile_rows and number % TILE[1] < tile_columns
                filled[number] = inside and work[number, margin : margin + slices].any()
            _cross_tile(lanes, scan, volume.shape, top, left, work, filled, True)
