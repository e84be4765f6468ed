"""Forward projection on the CPU: neighbouring rays fill a register and walk down the image together."""

import math
from typing import Any

import numpy as np

from lightning_recon.physics.compiled import inlined, kernel
from lightning_recon.physics.ct.backends.simd import (
    ONE,
    POINT,
    address,
    fixed,
    load,
    load_four,
    load_two,
    narrow,
    pick,
    splat,
    split,
    split_fixed,
    store,
)

MARGIN = 64
"""Zeros on both sides of every line: the widest window."""
BLOCK = 8
"""The most lines that share a window position. Padded images have a multiple of this."""
_BAND = 64
"""Lines that stay in the cache while all of a task's views cross them."""


@inlined
def _interpolate(window: Any, index: Any, fraction: Any) -> Any:
    left = pick(window, index)
    return left + fraction * (pick(window, index + 1) - left)


@inlined
def _sample(window: Any, position: Any) -> Any:
    index, above_one = split_fixed(position)
    return _interpolate(window, index, above_one - 1.0)


@inlined
def _walk(lanes: Any, image: Any, lines: tuple[int, int], rays: Any, first: int, last: int) -> Any:
    """Sum over a band of lines for rays `first` to `last`. A ray crosses line r at start + r * slope."""
    (pixels, stride, size), (starts, slopes), (top, bottom) = image, rays, lines
    width, total = len(lanes), splat(0.0, lanes)
    block = BLOCK // 2 if width == 8 else BLOCK
    # Rays do not cross inside the image, so the outer two bound the rest.
    slope_a, slope_b = slopes[first], slopes[last]
    a, b = starts[first] + top * slope_a, starts[last] + top * slope_b
    a_end, b_end = a + (bottom - top) * slope_a, b + (bottom - top) * slope_b
    if max(a, b, a_end, b_end) <= -1 or min(a, b, a_end, b_end) >= size:
        return total
    slope = load(slopes, first, lanes)
    start = load(starts, first, lanes) + slope * top
    # How far the rays can lie below and above the lower outer ray's position on a block's first line.
    below = max(0.0, -slope_a, -slope_b) * (block - 1) + 1e-3
    above = max(0.0, slope_a, slope_b) * (block - 1) + max(abs(a - b), abs(a_end - b_end)) + 1e-3
    if width == 4 or below + above >= 4 * width - 2:
        step = narrow(slope)
        for line in range(top, bottom, block):
            base = math.floor(min(a + (line - top) * slope_a, b + (line - top) * slope_b) - below)
            position = narrow(start + slope * (line - top) - base)
            for k in range(block):
                at = MARGIN + (line + k) * stride
                index, fraction = split(position + step * k)
                total = total + _interpolate((pixels, at + base, at - 1, at + size), index, fraction)
        return total

    anchor, snug = math.floor(a), below + above < 2 * width - 2
    position, step = fixed(start - anchor), fixed(slope)
    low_a, low_b = int((a - below) * ONE), int((b - below) * ONE)
    step_a, step_b = int(slope_a * block * ONE), int(slope_b * block * ONE)
    for line in range(top, bottom, block):
        base = min(low_a, low_b) >> POINT
        position, anchor = position + ((anchor - base) << POINT), base
        low_a, low_b = low_a + step_a, low_b + step_b
        at = MARGIN + line * stride + base
        if not -MARGIN <= base < size:
            for _ in range(block):
                position = position + step
        elif snug:
            for k in range(block):
                total, position = (
                    total + _sample(load_two(pixels, at + k * stride, lanes), position),
                    position + step,
                )
        else:
            for k in range(block):
                total, position = (
                    total + _sample(load_four(pixels, at + k * stride, lanes), position),
                    position + step,
                )
    return total


@kernel
def project_views(
    lanes: Any,
    padded: tuple[np.ndarray, np.ndarray],
    strides: tuple[int, int],
    shape: tuple[int, int],
    angles: np.ndarray,
    beam: tuple[float, float, float, float, float],
    sinogram: np.ndarray,
) -> None:
    """Fill `sinogram`'s views. `padded` holds the image by rows and by columns."""
    spacing, center, curvature, shift, pixel_size = beam
    views, bins = sinogram.shape
    width = len(lanes)
    room = bins + width
    # Both arrays are read again at the end, which keeps them alive while pointers to them are in use.
    lines_of_rays, sums = np.zeros((2, views, room)), np.zeros((views + 1, room), np.float32)
    starts, slopes, spare = lines_of_rays[0], lines_of_rays[1], sums[views]
    # A group is up to a register of neighbouring rays that cross the same lines the same way.
    groups = np.empty((views * (bins // width + 4), 4), np.intp)
    count, headings = 0, np.empty(bins, np.intp)
    for view in range(views):
        cos, sin = math.cos(angles[view]), math.sin(angles[view])
        view_starts, view_slopes = starts[view], slopes[view]
        for j in range(bins):
            t = (j - center) * spacing
            dx, dy = curvature * t * cos - sin, curvature * t * sin + cos
            column, row = (shift + t) * cos + (shape[1] - 1) / 2, (shape[0] - 1) / 2 - (shift + t) * sin
            upright = abs(dy) >= abs(dx)
            minor, major, across, along = (dx, dy, column, row) if upright else (dy, dx, row, column)
            view_slopes[j] = slope = -minor / major
            view_starts[j] = across - along * slope
            headings[j] = (0 if upright else 1) + (2 if major < 0 else 0)
        first = 0
        while first < bins:
            last = min(first + width, bins) - 1
            while headings[last] != headings[first]:
                last -= 1
            groups[count, 0], groups[count, 1], groups[count, 2], groups[count, 3] = (
                view,
                headings[first] % 2,
                first,
                last,
            )
            count, first = count + 1, last + 1

    rays, totals = (address(starts), address(slopes)), address(sums)
    for axis in range(2):
        image = (address(padded[axis]), strides[axis], shape[1 - axis])
        for top in range(0, shape[axis], _BAND):
            lines = (top, min(top + _BAND, shape[axis]))
            for group in range(count):
                if groups[group, 1] != axis:
                    continue
                view, first, last = groups[group, 0], groups[group, 2], groups[group, 3]
                total = _walk(lanes, image, lines, rays, view * room + first, view * room + last)
                at = view * room + first
                if last - first + 1 == width:
                    store(totals, at, load(totals, at, lanes) + total)
                else:
                    store(address(spare), 0, total)
                    for lane in range(last - first + 1):
                        totals[at + lane] += spare[lane]

    for view in range(views):
        out, view_sums, view_slopes = sinogram[view], sums[view], slopes[view]
        for j in range(bins):
            out[j] = view_sums[j] * np.float32(pixel_size) * np.sqrt(np.float32(1 + view_slopes[j] ** 2))
