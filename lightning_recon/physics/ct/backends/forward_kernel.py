"""Forward projection on x86: neighbouring rays fill a register and walk down the images together.

The images are planes of one slab, `(lines, planes, stride)`, and share every index and weight. A group has only as
many rays as lie within one window of loaded pixels, so one permute finds the pixels of them all.
"""

from typing import Any

import numpy as np

from lightning_recon.physics.compiled import inlined, kernel
from lightning_recon.physics.ct.backends.planes import (
    add_first_lanes,
    add_picked,
    join,
    load_planes,
    load_two_of_planes,
    prefetch,
    store_planes,
    zero_planes,
)
from lightning_recon.physics.ct.backends.simd import ONE, POINT, address, advance, fixed, load, split_fixed

_BAND = 64
"""Lines that stay in the cache while all of a task's views cross them."""
MARGIN = _BAND + 32
"""Zeros on both sides of every line. A ray moves at most one pixel a line, and a window is at most 32 wide."""
BLOCK = 8
"""The most lines that share a window's position. Slabs are padded to a multiple of this."""
_AHEAD = 64
"""Pixels beside a group of rays at which lines are prefetched."""
_SLACK = 1e-3
"""Pixels by which rounding may move a position."""


def widest_group(lanes: int, planes: int) -> int:
    """Return how many pixels may lie between a group's outer rays, for the windows that `_walk` loads."""
    return 2 * lanes - 1 - BLOCK if (lanes, planes) == (16, 1) else lanes - 1


@kernel
def group_rays(
    waves: np.ndarray,
    beam: tuple[float, float, float, float, float],
    middle: tuple[float, float],
    axis: int,
    extent: tuple[int, int, int],
    rays: np.ndarray,
    lengths: np.ndarray,
    groups: np.ndarray,
) -> int:
    """Group the rays that are sampled once a row (`axis` 0) or once a column. Return the most groups of any view.

    `middle` is the rotation axis's row and column in the slab, and `extent` is (its lines, lanes, `widest_group`).
    `rays[:, view, bin]` gets the start and slope: a ray crosses line r at start + r * slope. `lengths` gets the
    length from line to line, for each bin or each view. `groups[n, view]`, which starts as zeros, gets a group's
    first bin and its number of rays.
    """
    spacing, center, curvature, shift, pixel_size = beam
    (lines, width, widest), bins, most = extent, len(groups), 0
    for view in range(len(waves)):
        cos, sin = waves[view, 0], waves[view, 1]
        starts, slopes, own = rays[0, view], rays[1, view], lengths[view]
        for j in range(bins):
            t = (j - center) * spacing
            dx, dy = curvature * t * cos - sin, curvature * t * sin + cos
            column, row = middle[1] + (shift + t) * cos, middle[0] - (shift + t) * sin
            minor, major, across, along = (dy, dx, row, column) if axis else (dx, dy, column, row)
            slopes[j] = slope = min(max(-minor / major, -2.0), 2.0)  # Finite for the other axis's rays too.
            starts[j] = across - along * slope
        for j in range(len(own)):
            own[j] = np.float32(pixel_size) * np.sqrt(np.float32(1 + slopes[j] ** 2))
        first = count = 0
        while first < bins:
            heading, last = _heading(cos, sin, beam, first), min(first + width, bins) - 1
            while _heading(cos, sin, beam, last) != heading:
                last -= 1
            if heading % 2 == axis:
                while last > first:
                    gap = starts[last] - starts[first]
                    end_gap = gap + (lines - 1) * (slopes[last] - slopes[first])
                    # A fan's rays cross at the source, which may lie beside the slab.
                    if gap * end_gap > 0 and max(abs(gap), abs(end_gap)) < widest - 2 * _SLACK:
                        break
                    last -= 1
                groups[count, view, 0], groups[count, view, 1] = first, last + 1 - first
                count += 1
            first = last + 1
        most = max(most, count)
    return most


@inlined
def _heading(cos: float, sin: float, beam: tuple[float, float, float, float, float], j: int) -> int:
    """Which of the four ways bin `j`'s ray runs most nearly: even for up and down, odd for left and right."""
    lean = beam[2] * (j - beam[1]) * beam[0]
    dx, dy = lean * cos - sin, lean * sin + cos
    return (0 if dy > 0 else 2) if abs(dy) >= abs(dx) else (1 if dx > 0 else 3)


@inlined
def _sample(sums: Any, lower: Any, upper: Any, offset: int, position: Any) -> Any:
    """Interpolate between `lower[index]` and `upper[index + offset]`. Summed apart, neither waits for the other."""
    index, above_one = split_fixed(position)
    return (
        add_picked(sums[0], 2.0 - above_one, lower, index),
        add_picked(sums[1], above_one - 1.0, upper, index + offset),
    )


@inlined
def _walk(lanes: Any, planes: Any, band: Any, lowest: tuple[int, int], position: Any, step: Any) -> Any:
    """Sum the samples of a band, which is (a pointer to its first line, the stride, its lines).

    `position` and `step` are in fixed point, as are those of the `lowest` ray. Lanes wrap around every 512 pixels,
    which is a whole number of windows. Every way to load gives the same sums.
    """
    (line, stride, height), (low, drift) = band, lowest
    sums = zero_planes(lanes, planes), zero_planes(lanes, planes)
    if len(lanes) == 16 and len(planes) == 1:
        # One plane leaves no time to place a window on every line.
        for _ in range(0, height, BLOCK):
            base = (low + min(drift, 0) * (BLOCK - 1)) >> POINT
            within = position + (-base << POINT)
            for _ in range(BLOCK):
                windows = load_two_of_planes(line, base, stride, lanes, planes)
                sums, within, line = (
                    _sample(sums, windows, windows, 1, within),
                    within + step,
                    advance(line, stride),
                )
            position, low = within + (base << POINT), low + BLOCK * drift
        return sums
    for _ in range(height):
        base = low >> POINT
        if len(lanes) == 16:
            # A load that straddles cache lines takes three times as long, so take the two whole ones around the rays.
            # A permute counts indices modulo 32, so the even one comes first.
            even = load_planes(line, (base + 16) & -32, stride, lanes, planes)
            windows = join(even, load_planes(line, (base & -32) + 16, stride, lanes, planes))
            sums = _sample(sums, windows, windows, 1, position)
        else:
            lower = load_planes(line, base, stride, lanes, planes)
            upper = load_planes(line, base + 1, stride, lanes, planes)
            sums = _sample(sums, lower, upper, 0, position + -(low & -ONE))
        position, low, line = position + step, low + drift, advance(line, len(planes) * stride)
    return sums


@kernel
def cross_slab(
    lanes: Any,
    planes: Any,
    slab: np.ndarray,
    shape: tuple[int, int],
    rays: np.ndarray,
    groups: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add to `totals[view, plane, bin]` the samples that the rays of `group_rays` take from the slab's images.

    The images have `shape`. They start `MARGIN` into their lines, and zeros surround them. Rows of `rays` and
    `totals` are a register longer than the detector.
    """
    (_, views, room), stride, size = rays.shape, slab.shape[2], shape[1]
    down = len(planes) * stride
    for top in range(0, shape[0], _BAND):
        height = min(_BAND, shape[0] - top)
        # The same group of view after view, because those meet nearly the same pixels.
        for group in range(len(groups)):
            for view in range(views):
                first, count = groups[group, view, 0], groups[group, view, 1]
                if not count:
                    continue
                starts = advance(address(rays), view * room + first)
                slopes = advance(starts, views * room)
                lowest, ahead = (0, _AHEAD) if starts[0] <= starts[count - 1] else (count - 1, -_AHEAD)
                least, lean = starts[lowest] + top * slopes[lowest] - _SLACK, slopes[lowest]
                end = least + (height - 1) * lean
                if max(least, end) <= -1.5 * len(lanes) or min(least, end) >= size:
                    continue
                low, drift = int(least * ONE), int(lean * ONE)
                line = advance(address(slab), top * down + MARGIN)
                own = advance(address(totals), view * len(planes) * room + first)
                # The views share out the fetching of what later groups will need.
                for n in range(view, height, views):
                    for plane in range(len(planes)):
                        prefetch(line, n * down + plane * stride + ((low + n * drift) >> POINT) + ahead)
                for plane in range(len(planes)):
                    prefetch(own, plane * room + 32)
                for n in (24, 32):
                    prefetch(starts, n)
                    prefetch(slopes, n)
                slope = load(slopes, 0, lanes)
                position = fixed(load(starts, 0, lanes) + slope * top)
                sums = _walk(lanes, planes, (line, stride, height), (low, drift), position, fixed(slope))
                total = add_first_lanes(load_planes(own, 0, room, lanes, planes), sums[0], count)
                store_planes(own, 0, room, add_first_lanes(total, sums[1], count))
