"""Triton kernels for the ray transform. `Geometry` explains the symbols; `waves` holds cosines and sines."""

import triton
import triton.language as tl

_POINTERS, _SIZES = ["images", "sinograms", "waves"], ["height", "width", "views", "bins"]
"""By default Triton compiles anew for an integer that is 1 or a multiple of 16, and for an aligned address. Training
draws its view counts at random, so every kernel turns that off and is compiled once."""


@triton.jit(do_not_specialize=_SIZES, do_not_specialize_on_alignment=_POINTERS)
def project(
    images: tl.tensor,
    sinograms: tl.tensor,
    waves: tl.tensor,
    height: int,
    width: int,
    views: int,
    bins: int,
    spacing: float,
    center: float,
    curvature: float,
    shift: float,
    pixel_size: float,
    BLOCK: tl.constexpr,
) -> None:
    """Fill `sinograms` with line integrals, one ray a lane."""
    ray = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    live = ray < views * bins
    image = images + tl.program_id(1).to(tl.int64) * height * width
    cos = tl.load(waves + 2 * (ray // bins), live, 1.0)
    sin = tl.load(waves + 2 * (ray // bins) + 1, live, 0.0)
    t = (ray % bins - center) * spacing
    dx, dy = curvature * t * cos - sin, curvature * t * sin + cos
    upright = tl.abs(dy) >= tl.abs(dx)
    slope = -tl.where(upright, dx, dy) / tl.where(upright, dy, dx)
    right, down = (shift + t) * cos, -(shift + t) * sin
    lines, size = tl.where(upright, height, width), tl.where(upright, width, height)
    line_stride, stride = tl.where(upright, width, 1), tl.where(upright, 1, width)
    middle = tl.where(upright, right - down * slope, down - right * slope) + (size - 1) * 0.5
    total = tl.zeros((BLOCK,), tl.float32)
    for line in range(tl.maximum(height, width)):
        position = middle + (line - (lines - 1) * 0.5) * slope
        below = tl.floor(position)
        index = below.to(tl.int32)
        at, inside = image + line * line_stride + index * stride, live & (line < lines)
        first = tl.load(at, inside & (index >= 0) & (index < size), 0.0)
        second = tl.load(at + stride, inside & (index >= -1) & (index < size - 1), 0.0)
        total += first + (position - below) * (second - first)
    sinogram = sinograms + tl.program_id(1).to(tl.int64) * views * bins
    tl.store(sinogram + ray, total * pixel_size * tl.sqrt(1 + slope * slope), live)


@triton.jit(do_not_specialize=[*_SIZES, "reach"], do_not_specialize_on_alignment=_POINTERS)
def backproject(
    sinograms: tl.tensor,
    images: tl.tensor,
    waves: tl.tensor,
    height: int,
    width: int,
    views: int,
    bins: int,
    spacing: float,
    center: float,
    curvature: float,
    shift: float,
    pixel_size: float,
    reach: int,
    EXACT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Fill `images`, one pixel a lane, from `reach` bins on each side. `EXACT` gives the adjoint, else FBP's sum."""
    pixel = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    live = pixel < height * width
    sinogram = sinograms + tl.program_id(1).to(tl.int64) * views * bins
    x = tl.where(live, pixel % width - (width - 1) * 0.5, 0.0)
    y = tl.where(live, (height - 1) * 0.5 - pixel // width, 0.0)
    total = tl.zeros((BLOCK,), tl.float32)
    for view in range(views):
        cos, sin = tl.load(waves + 2 * view), tl.load(waves + 2 * view + 1)
        depth = 1 + curvature * (y * cos - x * sin)
        landing = (x * cos + y * sin - shift) / (depth * spacing) + center
        below = tl.floor(landing).to(tl.int32)
        for tap in range(1 - reach, 1 + reach):
            j = below + tap
            value = tl.load(sinogram + view * bins + j, live & (j >= 0) & (j < bins), 0.0)
            distance = tl.abs(landing - j)
            if EXACT:
                lean = curvature * (j - center) * spacing
                major = tl.maximum(tl.abs(lean * cos - sin), tl.abs(lean * sin + cos))
                length = pixel_size * tl.sqrt(1 + lean * lean) / major
                total += value * length * tl.maximum(1 - distance * spacing * depth / major, 0.0)
            else:
                total += value * (1 - distance) / (depth * depth)
    tl.store(images + tl.program_id(1).to(tl.int64) * height * width + pixel, total, live)


@triton.jit(do_not_specialize=_SIZES, do_not_specialize_on_alignment=_POINTERS)
def unsmear(
    images: tl.tensor,
    sinograms: tl.tensor,
    waves: tl.tensor,
    height: int,
    width: int,
    views: int,
    bins: int,
    spacing: float,
    center: float,
    curvature: float,
    shift: float,
    pixel_size: float,
    BLOCK: tl.constexpr,
) -> None:
    """Add the transpose of FBP's back-projection to `sinograms`, one pixel a lane."""
    pixel = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    live = pixel < height * width
    value = tl.load(images + tl.program_id(1).to(tl.int64) * height * width + pixel, live, 0.0)
    sinogram = sinograms + tl.program_id(1).to(tl.int64) * views * bins
    x = tl.where(live, pixel % width - (width - 1) * 0.5, 0.0)
    y = tl.where(live, (height - 1) * 0.5 - pixel // width, 0.0)
    for view in range(views):
        cos, sin = tl.load(waves + 2 * view), tl.load(waves + 2 * view + 1)
        depth = 1 + curvature * (y * cos - x * sin)
        landing = (x * cos + y * sin - shift) / (depth * spacing) + center
        for tap in tl.static_range(2):
            j = tl.floor(landing).to(tl.int32) + tap
            share = value * (1 - tl.abs(landing - j)) / (depth * depth)
            tl.atomic_add(sinogram + view * bins + j, share, live & (j >= 0) & (j < bins), sem="relaxed")
