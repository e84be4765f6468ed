"""Back-projection on the CPU, as a gather: a tile of pixels looks up its bins in one view after another.

A pixel that lands at u takes from bin j the weight max(0, reach_j - |u - j| * depth). With the
reach and gain of `CpuBackend` that is exactly the weight of Joseph's forward projection.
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
    load_four,
    load_two,
    maximum,
    pick,
    ramp,
    splat,
    split,
    split_fixed,
    store,
)

TILE_ROWS = 16
"""The most rows in a tile."""
_STRIP = 256
"""Columns of tiles whose sums stay in the first-level cache while every view is added to them."""


@inlined
def _add_two_taps(lanes: Any, tiles: Any, count: int, table: Any, row: Any, u: Any, reach: float) -> None:
    """A parallel view over a strip of square tiles, in the usual case that a pixel reaches one bin a side."""
    width, (origin, bins) = len(lanes), row
    across, down = int(u[1] * ONE), int(u[2] * ONE)
    below = -(min(across, 0) + min(down, 0)) * (width - 1)
    offsets = fixed_ramp(lanes, below, across)
    low, step = int(u[0] * ONE) - below, int(u[1] * width * ONE)
    falling, rising = splat(1 + reach, lanes), splat(2 - reach, lanes)
    for number in range(count):
        base, position = low >> POINT, offsets + (low & (ONE - 1))
        low += step
        if not -2 * width <= base < bins:
            continue
        left, right = load_two(table, origin + base, lanes), load_two(table, origin + base + 1, lanes)
        for line in range(width):
            at = (number * width + line) * width
            index, above_one = split_fixed(position)
            total = load(tiles, at, lanes) + maximum(falling - above_one, 0.0) * pick(left, index)
            store(tiles, at, total + maximum(above_one - rising, 0.0) * pick(right, index))
            position = position + down


@inlined
def _add_taps(
    lanes: Any, tile: Any, rows: int, window: Any, top: Any, lead: float, reach: float, taps: int
) -> None:
    """`top` is u - `lead` in the window: (at the tile's corner, step a column, step a row)."""
    corner = ramp(lanes) * top[1] + top[0]
    for row in range(rows):
        index, fraction = split(corner + row * top[2])
        total = load(tile, row * len(lanes), lanes)
        for tap in range(taps):
            total = total + maximum(reach - absolute(fraction + (lead - tap)), 0.0) * pick(
                window, index + tap
            )
        store(tile, row * len(lanes), total)


@inlined
def _add_fan(
    lanes: Any, tile: Any, rows: int, window: Any, reaches: Any, top: Any, bottom: Any, hat: Any
) -> None:
    """The first tap's position is `top` / `bottom`, and `bottom` is the depth."""
    exact, reach, taps = hat
    numerator, denominator = ramp(lanes) * top[1] + top[0], ramp(lanes) * bottom[1] + bottom[0]
    for row in range(rows):
        depth = denominator + np.float32(bottom[2]) * np.float32(row)
        index, fraction = split((numerator + np.float32(top[2]) * np.float32(row)) / depth)
        total = load(tile, row * len(lanes), lanes)
        if not exact:
            left = pick(window, index)
            total = total + (left + fraction * (pick(window, index + 1) - left)) / (depth * depth)
        else:
            distance = (fraction + (reach - 1)) * depth
            for _ in range(taps):
                total = total + maximum(pick(reaches, index) - absolute(distance), 0.0) * pick(window, index)
                index, distance = index + 1, distance - depth
        store(tile, row * len(lanes), total)


@inlined
def _parallel_view(lanes: Any, tile: Any, rows: int, table: Any, row: Any, u: Any, reach: float) -> None:
    """`row` is (the table offset of this view's bin 0, bins); `u` is (at the corner, a column, a row)."""
    width, (origin, bins) = len(lanes), row
    taps, lead = max(2, math.ceil(2 * reach)), max(reach, 1.0) - 1
    across, down = u[1] * (width - 1), u[2] * (rows - 1)
    low = u[0] - lead + min(across, 0.0) + min(down, 0.0) - 1e-3
    high = low + abs(across) + abs(down) + taps - 1 + 2e-3
    if high < 0 or low >= bins:
        return
    base = math.floor(low)
    top = (u[0] - lead - base, u[1], u[2])
    at = origin + base
    if width > 4 and high - base < 2 * width:
        _add_taps(lanes, tile, rows, load_two(table, at, lanes), top, lead, reach, taps)
    elif width > 4 and high - base < 4 * width:
        _add_taps(lanes, tile, rows, load_four(table, at, lanes), top, lead, reach, taps)
    else:
        _add_taps(lanes, tile, rows, (table, at, origin - 1, origin + bins), top, lead, reach, taps)


@inlined
def _fan_view(
    lanes: Any,
    tile: Any,
    extent: Any,
    table: Any,
    reaches: Any,
    row: Any,
    u: Any,
    depth: Any,
    curvature: float,
    exact: bool,
) -> None:
    """A pixel lands at `u` / `depth`. `extent` is the tile's (rows, columns) inside the image."""
    width, (origin, bins), rows = len(lanes), row, extent[0]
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
        reach = max(reaches[origin + ends[0]], reaches[origin + ends[1]]) / (nearest - curvature)
    taps = math.ceil(2 * reach)
    low, high = low - reach + 1 - 1e-3, high - reach + taps + 1e-3
    if high < 0 or low >= bins:
        return
    base = math.floor(low)
    at, offset, hat = origin + base, base + reach - 1, (exact, reach, taps)
    top = (u[0] - offset * depth[0], u[1] - offset * depth[1], u[2] - offset * depth[2])
    if width > 4 and high - base < 2 * width:
        _add_fan(lanes, tile, rows, load_two(table, at, lanes), load_two(reaches, at, lanes), top, depth, hat)
    elif width > 4 and high - base < 4 * width:
        _add_fan(
            lanes, tile, rows, load_four(table, at, lanes), load_four(reaches, at, lanes), top, depth, hat
        )
    else:
        bounds = (at, origin - 1, origin + bins)
        _add_fan(lanes, tile, rows, (table, *bounds), (reaches, *bounds), top, depth, hat)


@kernel
def backproject_rows(
    lanes: Any,
    table: np.ndarray,
    margin: int,
    view_reach: np.ndarray | None,
    bin_reach: np.ndarray | None,
    waves: np.ndarray,
    beam: tuple[float, float, float, float, float],
    band: tuple[int, int],
    image: np.ndarray,
) -> None:
    """Fill rows `band` of `image` from `table`, the weighted sinogram with `margin` zeros on both sides.

    A parallel beam has one reach a view. A fan beam has one a bin, laid out like `table`, or none for FBP.
    `waves` holds each view's cosine and sine.
    """
    spacing, center, curvature, shift, _ = beam
    (height, columns), (views, stride) = image.shape, table.shape
    width = len(lanes)
    tile_rows = TILE_ROWS if width == 4 else width // 2 if view_reach is None else width
    area = tile_rows * width
    sums = np.empty(_STRIP * tile_rows + width, np.float32)
    strip = sums[-np.intp(sums.ctypes.data) // 4 % width :]
    tiles, values, scale = address(strip), address(table), 1 / spacing
    reaches = values if bin_reach is None else address(bin_reach)
    for top in range(band[0], band[1], tile_rows):
        rows, y = min(tile_rows, band[1] - top), (height - 1) / 2 - top
        for left in range(0, columns, _STRIP):
            inside, x = min(_STRIP, columns - left), left - (columns - 1) / 2
            count = -(-inside // width)
            sums[:] = 0
            for view in range(views):
                cos, sin = waves[view, 0], waves[view, 1]
                row = (view * stride + margin, stride - 2 * margin)
                depth = (1 + curvature * (y * cos - x * sin), -curvature * sin, -curvature * cos)
                u = (
                    (x * cos + y * sin - shift) * scale + center * depth[0],
                    cos * scale + center * depth[1],
                    -sin * scale + center * depth[2],
                )
                if view_reach is not None:
                    reach = view_reach[view]
                    if width > 4 and reach <= 1 and (abs(u[1]) + abs(u[2])) * (width - 1) < 2 * width - 1.01:
                        _add_two_taps(lanes, tiles, count, values, row, u, reach)
                        continue
                for number in range(count):
                    tile, column = advance(tiles, number * area), number * width
                    own = (u[0] + column * u[1], u[1], u[2])
                    if view_reach is not None:
                        _parallel_view(lanes, tile, rows, values, row, own, view_reach[view])
                    else:
                        extent, deep = (
                            (rows, min(width, inside - column)),
                            (depth[0] + column * depth[1], depth[1], depth[2]),
                        )
                        _fan_view(
                            lanes,
                            tile,
                            extent,
                            values,
                            reaches,
                            row,
                            own,
                            deep,
                            curvature,
                            bin_reach is not None,
                        )
            for line in range(rows):
                out = image[top + line, left:]
                for column in range(inside):
                    out[column] = strip[np.uintp(column // width * area + line * width + column % width)]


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
