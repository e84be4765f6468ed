"""Back-projection on x86, as a gather: a tile of pixels looks up its bins in one view after another.

A pixel that lands at u takes from bin j the weight max(0, reach_j - |u - j| * depth). With the
reach and gain of `PermutingProjector` that is exactly the weight of Joseph's forward projection.

The images are planes, and share every index and weight. A `tile` points to its sums, `(rows, planes, lanes)`.
A `row` is (a pointer to bin 0 of a view's first plane, the table's stride, bins).
"""

import math
from typing import Any

import numpy as np

from lightning_recon.physics.compiled import inlined, kernel
from lightning_recon.physics.ct.backends.planes import (
    add_picked,
    load_four_of_planes,
    load_planes,
    load_two_of_planes,
    prefetch,
    store_planes,
)
from lightning_recon.physics.ct.backends.simd import (
    ONE,
    POINT,
    absolute,
    address,
    advance,
    fixed_ramp,
    load_four,
    load_two,
    maximum,
    pick,
    ramp,
    splat,
    split,
    split_fixed,
)

TILE_ROWS = 16
"""The most rows in a tile."""
WINDOW = 64
"""The most bins that are loaded at once. A table has as many zeros on both sides of every row."""
STRIP = 256
"""Columns of tiles, over all planes, whose sums stay in the first-level cache while views are added to them."""
_VIEWS_A_BLOCK = 32
"""Views whose bins stay in the cache while all of a task's rows of tiles read them."""
_FINER = 12
"""More fractional bits for the step from tile to tile, whose rounding adds up along a row."""


@inlined
def _add_two_taps(lanes: Any, planes: Any, tile: Any, numbers: Any, row: Any, u: Any, reach: float) -> None:
    """A parallel view over square tiles `numbers` of a row, in the usual case that a pixel reaches one bin a side."""
    width, (values, room, bins) = len(lanes), row
    across, down = int(u[1] * ONE), int(u[2] * ONE)
    below = -(min(across, 0) + min(down, 0)) * (width - 1)
    offsets = fixed_ramp(lanes, below, across)
    start, step = int(u[0] * ONE) - below, int(u[1] * (width * ONE << _FINER))
    falling, rising = splat(1 + reach, lanes), splat(2 - reach, lanes)
    for number in range(numbers[0], numbers[1]):
        low = start + (number * step >> _FINER)
        base, position = low >> POINT, offsets + (low & (ONE - 1))
        if not -2 * width <= base < bins:
            continue
        windows = load_two_of_planes(values, base, room, lanes, planes)
        for plane in range(len(planes)):
            ahead = base + (2 * len(planes) + plane) * room
            prefetch(values, ahead)
            prefetch(values, ahead + 2 * width)
        sums = advance(tile, (number - numbers[0]) * width * len(planes) * width)
        for line in range(width):
            at = line * len(planes) * width
            index, above_one = split_fixed(position)
            total = load_planes(sums, at, width, lanes, planes)
            total = add_picked(total, maximum(falling - above_one, 0.0), windows, index)
            total = add_picked(total, maximum(above_one - rising, 0.0), windows, index + 1)
            store_planes(sums, at, width, total)
            position = position + down


@inlined
def _add_taps(lanes: Any, planes: Any, tile: Any, rows: int, windows: Any, top: Any, hat: Any) -> None:
    """`top` is u - lead in the window: (at the tile's corner, step a column, step a row)."""
    width, (lead, reach, taps) = len(lanes), hat
    corner = ramp(lanes) * top[1] + top[0]
    for line in range(rows):
        index, fraction = split(corner + line * top[2])
        total = load_planes(tile, line * len(planes) * width, width, lanes, planes)
        for tap in range(taps):
            weight = maximum(reach - absolute(fraction + (lead - tap)), 0.0)
            total = add_picked(total, weight, windows, index + tap)
        store_planes(tile, line * len(planes) * width, width, total)


@inlined
def _add_fan(
    lanes: Any, planes: Any, tile: Any, rows: int, windows: Any, reaches: Any, ratio: Any, hat: Any
) -> None:
    """The first tap's position is `ratio`'s top over its bottom, which is the depth."""
    width, (top, bottom), (exact, reach, taps) = len(lanes), ratio, hat
    numerator, denominator = ramp(lanes) * top[1] + top[0], ramp(lanes) * bottom[1] + bottom[0]
    for line in range(rows):
        depth = denominator + np.float32(bottom[2]) * np.float32(line)
        nearness = 1.0 / depth
        index, fraction = split((numerator + np.float32(top[2]) * np.float32(line)) * nearness)
        total = load_planes(tile, line * len(planes) * width, width, lanes, planes)
        if not exact:
            total = add_picked(total, (1.0 - fraction) * (nearness * nearness), windows, index)
            total = add_picked(total, fraction * (nearness * nearness), windows, index + 1)
        else:
            distance = (fraction + (reach - 1)) * depth
            for _ in range(taps):
                weight = maximum(pick(reaches, index) - absolute(distance), 0.0)
                total = add_picked(total, weight, windows, index)
                index, distance = index + 1, distance - depth
        store_planes(tile, line * len(planes) * width, width, total)


@inlined
def _parallel_view(lanes: Any, planes: Any, tile: Any, rows: int, row: Any, u: Any, reach: float) -> None:
    """A pixel lands at `u`: (at the tile's corner, step a column, step a row)."""
    width, (values, room, bins) = len(lanes), row
    taps, lead = max(2, math.ceil(2 * reach)), max(reach, 1.0) - 1
    across, down = u[1] * (width - 1), u[2] * (rows - 1)
    low = u[0] - lead + min(across, 0.0) + min(down, 0.0) - 1e-3
    high = low + abs(across) + abs(down) + taps - 1 + 2e-3
    if high < 0 or low >= bins:
        return
    base = math.floor(low)
    top, hat = (u[0] - lead - base, u[1], u[2]), (lead, reach, taps)
    if high - base < 2 * width:
        _add_taps(lanes, planes, tile, rows, load_two_of_planes(values, base, room, lanes, planes), top, hat)
    elif high - base < 4 * width:
        _add_taps(lanes, planes, tile, rows, load_four_of_planes(values, base, room, lanes, planes), top, hat)
    else:
        _add_taps(lanes, planes, tile, rows, (values, base, -1, bins, room), top, hat)


@inlined
def _fan_view(
    lanes: Any,
    planes: Any,
    tile: Any,
    extent: Any,
    row: Any,
    reaches: Any,
    ratio: Any,
    curvature: float,
    exact: bool,
) -> None:
    """A pixel lands at u / depth, which are `ratio`. `extent` is the tile's (rows, columns) inside the image."""
    width, (values, room, bins), (u, depth), rows = len(lanes), row, ratio, extent[0]
    low, high, nearest = math.inf, -math.inf, math.inf
    for down in (0, rows - 1):
        for across in (0, extent[1] - 1):
            corner_depth = depth[0] + across * depth[1] + down * depth[2]
            landing = (u[0] + across * u[1] + down * u[2]) / corner_depth
            low, high, nearest = min(low, landing), max(high, landing), min(nearest, corner_depth)
    reach = 1.0
    if exact:
        # The reach is convex in j, and changes by at most the curvature from bin to bin.
        ends = int(min(max(low, 0), bins - 1)), int(min(max(high + 1, 0), bins - 1))
        reach = max(reaches[ends[0]], reaches[ends[1]]) / (nearest - curvature)
    taps = math.ceil(2 * reach)
    low, high = low - reach + 1 - 1e-3, high - reach + taps + 1e-3
    if high < 0 or low >= bins:
        return
    base = math.floor(low)
    offset, hat = base + reach - 1, (exact, reach, taps)
    own = (u[0] - offset * depth[0], u[1] - offset * depth[1], u[2] - offset * depth[2]), depth
    if high - base < 2 * width:
        two = load_two_of_planes(values, base, room, lanes, planes)
        _add_fan(lanes, planes, tile, rows, two, load_two(reaches, base, lanes), own, hat)
    elif high - base < 4 * width:
        four = load_four_of_planes(values, base, room, lanes, planes)
        _add_fan(lanes, planes, tile, rows, four, load_four(reaches, base, lanes), own, hat)
    else:
        _add_fan(
            lanes, planes, tile, rows, (values, base, -1, bins, room), (reaches, base, -1, bins), own, hat
        )


@kernel
def backproject_rows(
    lanes: Any,
    planes: Any,
    table: np.ndarray,
    detector: tuple[int, int],
    view_reach: np.ndarray | None,
    bin_reach: np.ndarray | None,
    waves: np.ndarray,
    beam: tuple[float, float, float, float, float],
    corner: tuple[float, float],
    shape: tuple[int, int],
    strip: np.ndarray,
    slab: np.ndarray,
) -> None:
    """Fill `slab[row, plane]` from `table[view, plane]`, the weighted sinograms.

    The slab's images have `shape`, and their first pixel is at x, y = `corner`. `detector` is where the bins start
    in a row of the table, and their number. Zeros surround them. `waves` holds each view's cosine and sine.
    `strip` is scratch memory: `STRIP` floats for each row of whole tiles. The slab's rows hold whole tiles too.

    A parallel beam has one reach a view. A fan beam has one a bin, laid out like a plane of `table`, or none for FBP.
    """
    spacing, center, curvature, shift, _ = beam
    (height, columns), (views, _, room), (margin, bins) = shape, table.shape, detector
    width, stride, scale, x = len(lanes), slab.shape[2], 1 / spacing, corner[0]
    tile_rows = width // 2 if view_reach is None else width
    tiles, in_strip = -(-columns // width), STRIP // (width * len(planes))
    reaches = address(table) if bin_reach is None else address(bin_reach)
    area = tile_rows * len(planes) * width
    for first in range(0, tiles, in_strip):
        numbers = first, min(first + in_strip, tiles)
        strip.fill(0)
        for block in range(0, views, _VIEWS_A_BLOCK):
            for top in range(0, height, tile_rows):
                rows, y = min(tile_rows, height - top), corner[1] - top
                sums = advance(address(strip), top * STRIP)
                for view in range(block, min(block + _VIEWS_A_BLOCK, views)):
                    cos, sin = waves[view, 0], waves[view, 1]
                    row = advance(address(table), view * len(planes) * room + margin), room, bins
                    depth = (1 + curvature * (y * cos - x * sin), -curvature * sin, -curvature * cos)
                    u = (
                        (x * cos + y * sin - shift) * scale + center * depth[0],
                        cos * scale + center * depth[1],
                        -sin * scale + center * depth[2],
                    )
                    if view_reach is not None:
                        reach = view_reach[view]
                        if reach <= 1 and (abs(u[1]) + abs(u[2])) * (width - 1) < 2 * width - 2.01:
                            _add_two_taps(lanes, planes, sums, numbers, row, u, reach)
                            continue
                    for number in range(numbers[1] - first):
                        tile, column = advance(sums, number * area), (first + number) * width
                        own = (u[0] + column * u[1], u[1], u[2])
                        if view_reach is not None:
                            _parallel_view(lanes, planes, tile, rows, row, own, view_reach[view])
                        else:
                            ratio = own, (depth[0] + column * depth[1], depth[1], depth[2])
                            extent, exact = (rows, min(width, columns - column)), bin_reach is not None
                            each = advance(reaches, view * room + margin)
                            _fan_view(lanes, planes, tile, extent, row, each, ratio, curvature, exact)
        for line in range(height):
            sums = advance(
                address(strip), (line - line % tile_rows) * STRIP + line % tile_rows * len(planes) * width
            )
            for number in range(numbers[1] - first):
                total = load_planes(sums, number * area, width, lanes, planes)
                store_planes(
                    address(slab), line * len(planes) * stride + (first + number) * width, stride, total
                )


@kernel
def unsmear_views(
    image: np.ndarray, waves: np.ndarray, beam: tuple[float, float, float, float, float], sinogram: np.ndarray
) -> None:
    """The transpose of FBP's back-projection. Only FBP's gradient needs it, so it is a plain scatter."""
    spacing, center, curvature, shift, _ = beam
    (height, width), (views, bins) = image.shape, sinogram.shape
    for view in range(views):
        cos, sin = waves[view, 0], waves[view, 1]
        sums = np.zeros(bins + 2)
        for row in range(height):
            for column in range(width):
                x, y = column - (width - 1) / 2, (height - 1) / 2 - row
                nearness = 1 / (1 + curvature * (y * cos - x * sin))
                position = (x * cos + y * sin - shift) * nearness / spacing + center + 1
                if 0 <= position < bins + 1:
                    j, value = int(position), image[row, column] * nearness**2
                    sums[j] += value * (j + 1 - position)
                    sums[j + 1] += value * (position - j)
        for j in range(bins):
            sinogram[view, j] = sums[j + 1]
