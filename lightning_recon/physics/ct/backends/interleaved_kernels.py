"""CPU kernels whose vector lanes are different images, all seen along the same rays.

A pixel is one vector, so a sample is two plain loads on any processor, and one index and weight serve every
lane. `lanes` is a tuple of 4, 8 or 16 items, and LLVM splits vectors that are wider than the registers.

Images are interleaved one band of `BAND` lines at a time, so the band stays in the cache and no whole image is
copied. A line is a row or a column.

The caller allocates every array, which keeps compiling quick.
"""

import math
from typing import Any

import numpy as np

from lightning_recon.physics.compiled import inlined, kernel
from lightning_recon.physics.ct.backends.simd import (
    ONE,
    POINT,
    add_halves,
    address,
    advance,
    fixed_ramp,
    load,
    load_two,
    maximum,
    minimum,
    splat,
    split_fixed,
    split_signed,
    spread_pairs,
    store,
)

BAND = 16
"""Lines in a band."""
PAD = BAND + 1
"""Zero pixels at both ends of a band's lines. A ray moves at most one pixel a line, so none needs clipping."""
BATCH = 16
"""Rays or pixels whose taps are all located before any is read."""
_TAPS = (0,) * BAND
"""The lanes that locate taps: one ray's on every line of a band, or one pixel's in as many views."""
_START, _ACROSS, _DOWN, _DEPTH, _DEPTH_ACROSS, _DEPTH_DOWN, _REACH, _LEAST, _MOST = range(0, 9 * BAND, BAND)
"""Where `smear_band` keeps each of a tile's terms, as one vector over the views."""
INTEGERS, FLOATS = (BATCH + 1) * BAND, (2 * BATCH + 9) * BAND
"""The lengths of the scratch arrays: the taps of a batch, and a kernel's own notes behind them."""
_FOUR = (0,) * 4
_BINS_A_BLOCK = 32
_FINE = 32
"""Fractional bits of a ray's start and slope. The error after 16384 lines is two millionths of a pixel."""


@kernel
def trace_rays(
    waves: np.ndarray,
    beam: tuple[float, float, float, float, float],
    middle: tuple[float, float],
    shape: tuple[int, int],
    axis: int,
    rays: np.ndarray,
    slots: np.ndarray,
    lengths: np.ndarray,
) -> int:
    """List the rays that Joseph's method samples once a row (`axis` 0) or once a column, and return their count.

    `rays` gets each one's start and slope in fixed point, and `lengths` its length from line to line.
    `slots[view, bin]` gets its place in the list, or -1. `middle` is the rotation axis's row and column.
    The list takes a block of bins from view after view, because those rays meet nearly the same pixels.
    """
    spacing, center, curvature, shift, pixel_size = beam
    (views, bins), count = slots.shape, 0
    for block in range(0, bins, _BINS_A_BLOCK):
        for view in range(views):
            cos, sin = waves[view, 0], waves[view, 1]
            for j in range(block, min(block + _BINS_A_BLOCK, bins)):
                slots[view, j] = -1
                t = (j - center) * spacing
                dx, dy = curvature * t * cos - sin, curvature * t * sin + cos
                if (abs(dy) < abs(dx)) != axis:
                    continue
                column, row = middle[1] + (shift + t) * cos, middle[0] - (shift + t) * sin
                minor, major, across, along = (dy, dx, row, column) if axis else (dx, dy, column, row)
                slope = -minor / major
                start = across - along * slope
                end = start + (shape[axis] - 1) * slope
                if (start > -1 or end > -1) and (start < shape[1 - axis] or end < shape[1 - axis]):
                    rays[count, 0], rays[count, 1] = start * (1 << _FINE), slope * (1 << _FINE)
                    slots[view, j], lengths[count] = count, pixel_size * math.sqrt(1 + slope * slope)
                    count += 1
    return count


@kernel
def exchange_bins(
    sinograms: np.ndarray,
    links: np.ndarray,
    slots: np.ndarray,
    gains: np.ndarray,
    values: np.ndarray,
    interleave: bool,
) -> None:
    """Add `sinograms`' rows to the interleaved `values[slot, lane]`, or the reverse, times each slot's gain.

    A link is (a row of `slots`, a lane, a row of `sinograms`, whether the bins run backwards).
    """
    bins, width = slots.shape[1], values.shape[1]
    gain = address(gains)
    for link in range(len(links)):
        places, lane = (
            advance(address(slots), links[link, 0] * bins),
            advance(address(values), links[link, 1]),
        )
        first, step = (bins - 1, -1) if links[link, 3] else (0, 1)
        row = advance(address(sinograms), links[link, 2] * bins + first)
        for j in range(bins):
            slot = places[j]
            if slot >= 0 and interleave:
                lane[slot * width] += gain[slot] * row[j * step]
            elif slot >= 0:
                row[j * step] += gain[slot] * lane[slot * width]


@kernel
def exchange_band(
    planes: tuple[np.ndarray, np.ndarray],
    layout: np.ndarray,
    top: int,
    shape: tuple[int, int],
    band: np.ndarray,
    interleave: bool,
) -> None:
    """Copy `shape`'s lines from `top` on into `band`, or add the band to them.

    `layout` has a row for each lane: its image's first element, the step from line to line, the step along a
    line, and which of the flat `planes` holds it.
    """
    (lines, size), (_, stride, width) = shape, band.shape
    for left in range(0, size, BAND):
        for lane in range(len(layout)):
            down, along = layout[lane, 1], layout[lane, 2]
            plain = advance(address(planes[layout[lane, 3]]), layout[lane, 0] + top * down + left * along)
            mixed = advance(address(band), (PAD + left) * width + lane)
            # Each is (count, step in `plain`, step in `mixed`). The inner loop stays in one cache line of `plain`.
            outer, inner = (lines, down, stride * width), (min(BAND, size - left), along, width)
            if abs(down) < abs(along):
                outer, inner = inner, outer
            for _ in range(outer[0]):
                if inner[0] == BAND:  # A constant count unrolls.
                    _exchange_run(plain, mixed, BAND, inner[1], inner[2], interleave)
                else:
                    _exchange_run(plain, mixed, inner[0], inner[1], inner[2], interleave)
                plain, mixed = advance(plain, outer[1]), advance(mixed, outer[2])


@inlined
def _exchange_run(plain: Any, mixed: Any, count: int, step: int, mixed_step: int, interleave: bool) -> None:
    if interleave:
        for n in range(count):
            mixed[n * mixed_step] = plain[n * step]
    else:
        for n in range(count):
            plain[n * step] += mixed[n * mixed_step]


@inlined
def _note_taps(scratch: Any, number: int, offsets: Any, lower: Any, upper: Any) -> None:
    """Note where each pair of neighbouring vectors starts, and the weights of its lower and upper one."""
    store(scratch[0], number * BAND, offsets)
    store(scratch[1], 2 * number * BAND, lower)
    store(scratch[1], (2 * number + 1) * BAND, upper)


@inlined
def _gather_taps(lanes: Any, scratch: Any, number: int, taps: int, source: Any, total: Any) -> None:
    """Add the first `taps` weighted pairs, rounded up to four, to the vector at `total`."""
    offsets, weights = advance(scratch[0], number * BAND), advance(scratch[1], 2 * number * BAND)
    even = odd = splat(0.0, lanes + lanes)  # Two sums, so that no addition waits for the last.
    for tap in range(0, BAND, 4):
        if tap >= taps:
            break
        pairs = spread_pairs(load(weights, tap, _FOUR), load(weights, BAND + tap, _FOUR), lanes)
        for n in range(4):
            even, odd = odd, even + load_two(source, offsets[tap + n], lanes) * pairs[n]
    store(total, 0, load(total, 0, lanes) + add_halves(even + odd))


@inlined
def _scatter_taps(lanes: Any, scratch: Any, number: int, target: Any, value: Any) -> None:
    """The transpose of `_gather_taps`."""
    offsets, weights = advance(scratch[0], number * BAND), advance(scratch[1], 2 * number * BAND)
    for tap in range(BAND):
        pair, lower, upper = advance(target, offsets[tap]), weights[tap], weights[BAND + tap]
        store(pair, 0, load(pair, 0, lanes) + value * lower)
        store(pair, len(lanes), load(pair, len(lanes), lanes) + value * upper)


@kernel
def cross_band(
    lanes: Any,
    band: np.ndarray,
    integers: np.ndarray,
    floats: np.ndarray,
    top: int,
    size: int,
    rays: np.ndarray,
    values: np.ndarray,
    forward: bool,
) -> None:
    """Add each ray's samples of the band to its vector in `values`, or spread that vector over the band.

    The band starts at line `top`, and has `size` pixels a line. Both directions use the same taps, so each is the
    other's exact transpose. `integers` and `floats` are scratch memory.
    """
    width, lines = len(lanes), address(rays)
    scratch, hits = (address(integers), address(floats)), advance(address(integers), BATCH * BAND)
    line_starts = fixed_ramp(_TAPS, PAD, band.shape[1])
    for first in range(0, len(rays), BATCH):
        count = 0
        for ray in range(first, min(first + BATCH, len(rays))):
            slope = lines[2 * ray + 1]
            start = lines[2 * ray] + top * slope
            pixel, last = start >> _FINE, (start + (BAND - 1) * slope) >> _FINE
            if max(pixel, last) < -1 or min(pixel, last) >= size:
                continue
            position = fixed_ramp(_TAPS, (start >> (_FINE - POINT)) & (ONE - 1), slope >> (_FINE - POINT))
            index, above_one = split_fixed(position)
            offsets = (index + pixel + line_starts) * width
            _note_taps(scratch, count, offsets, 2.0 - above_one, above_one - 1.0)
            hits[count] = ray
            count += 1
        for hit in range(count):
            value = advance(address(values), hits[hit] * width)
            if forward:
                _gather_taps(lanes, scratch, hit, BAND, address(band), value)
            else:
                _scatter_taps(lanes, scratch, hit, address(band), load(value, 0, lanes))


@kernel
def smear_band(
    lanes: Any,
    band: np.ndarray,
    integers: np.ndarray,
    floats: np.ndarray,
    corner: tuple[float, float],
    shape: tuple[int, int],
    waves: np.ndarray,
    reaches: np.ndarray,
    beam: tuple[float, float, float, float, float],
    table: np.ndarray,
) -> None:
    """Add to each pixel of a band the two bins nearest to where it lands, in every view of `table`.

    The band has `shape`, and its first pixel is at x, y = `corner`. `table` is `(views, 1 + bins + 2, lanes)`, with
    zeros beside the bins for pixels that miss the detector. A parallel beam weighs a bin at distance d by
    max(0, reach - d), with one reach of at most 1 for each view. A fan weighs it by (1 - d) / depth², as FBP does.
    """
    spacing, center, curvature, shift, _ = beam
    width, stride, (views, room, _) = len(lanes), band.shape[1], table.shape
    scratch = address(integers), address(floats)
    bases, terms = advance(scratch[0], BATCH * BAND), advance(scratch[1], 2 * BATCH * BAND)
    for left in range(0, shape[1], BATCH):
        x, y, columns = corner[0] + left, corner[1], min(BATCH, shape[1] - left)
        for first in range(0, views, BAND):
            for tap in range(BAND):
                view, own = min(first + tap, views - 1), advance(terms, tap)
                cos, sin = waves[view, 0], waves[view, 1]
                depth = 1 + curvature * (y * cos - x * sin)
                t = (x * cos + y * sin - shift) / (depth * spacing)
                # Positions count from the bin of the tile's first pixel, which keeps them precise in float32.
                base = int(min(max(t + center + 1, 0.0), room))
                bases[tap] = view * room + base
                own[_START], own[_REACH] = t + center + 1 - base, reaches[view]
                own[_ACROSS] = cos / spacing + t * curvature * sin
                own[_DOWN] = t * curvature * cos - sin / spacing
                own[_DEPTH], own[_DEPTH_ACROSS], own[_DEPTH_DOWN] = depth, -curvature * sin, -curvature * cos
                own[_MOST] = room - 2 - base
                own[_LEAST] = -base if first + tap < views else own[_MOST]  # Spare taps read zeros.
            for line in range(shape[0]):
                _locate_line(scratch, bases, terms, line, width, curvature != 0)
                sums = advance(address(band), (line * stride + PAD + left) * width)
                for column in range(columns):
                    total = advance(sums, column * width)
                    _gather_taps(lanes, scratch, column, views - first, address(table), total)


@inlined
def _locate_line(scratch: Any, bases: Any, terms: Any, line: int, width: int, fan: bool) -> None:
    """Note the taps of one line of a tile, from the `terms` of its views."""
    start, reach = load(terms, _START, _TAPS), load(terms, _REACH, _TAPS)
    across, down = load(terms, _ACROSS, _TAPS), load(terms, _DOWN, _TAPS) * line
    least, most = load(terms, _LEAST, _TAPS), load(terms, _MOST, _TAPS)
    depth = load(terms, _DEPTH, _TAPS) + load(terms, _DEPTH_DOWN, _TAPS) * line
    for column in range(BATCH):
        if fan:
            nearness = 1.0 / (depth + load(terms, _DEPTH_ACROSS, _TAPS) * column)
            position = start + (down + across * column) * nearness
            index, fraction = split_signed(minimum(maximum(position, least), most))
            upper = fraction * (nearness * nearness)
            lower = nearness * nearness - upper
        else:
            index, fraction = split_signed(minimum(maximum(start + down + across * column, least), most))
            lower, upper = maximum(reach - fraction, 0.0), maximum(reach - 1.0 + fraction, 0.0)
        _note_taps(scratch, column, (index + load(bases, 0, _TAPS)) * width, lower, upper)
