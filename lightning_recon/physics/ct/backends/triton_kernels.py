"""Triton kernels for the ray transform. `Geometry` explains the symbols; `waves` holds cosines and sines."""

import triton
import triton.language as tl


@triton.jit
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
    LINES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One ray a lane. `LINES` is the larger of height and width."""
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
    for line in range(LINES):
        position = middle + (line - (lines - 1) * 0.5) * slope
        below = tl.floor(position)
        index = below.to(tl.int32)
        at, inside = image + line * line_stride + index * stride, live & (line < lines)
        first = tl.load(at, inside & (index >= 0) & (index < size), 0.0)
        second = tl.load(at + stride, inside & (index >= -1) & (index < size - 1), 0.0)
        total += first + (position - below) * (second - first)
    sinogram = sinograms + tl.program_id(1).to(tl.int64) * views * bins
    tl.store(sinogram + ray, total * pixel_size * tl.sqrt(1 + slope * slope), live)


@triton.jit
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
    VIEWS: tl.constexpr,
    REACH: tl.constexpr,
    EXACT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """One pixel a lane, reading `REACH` bins on each side. `EXACT` is the adjoint, else FBP's."""
    pixel = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    live = pixel < height * width
    sinogram = sinograms + tl.program_id(1).to(tl.int64) * views * bins
    x = tl.where(live, pixel % width - (width - 1) * 0.5, 0.0)
    y = tl.where(live, (height - 1) * 0.5 - pixel // width, 0.0)
    total = tl.zeros((BLOCK,), tl.float32)
    for view in range(VIEWS):
        cos, sin = tl.load(waves + 2 * view), tl.load(waves + 2 * view + 1)
        depth = 1 + curvature * (y * cos - x * sin)
        landing = (x * cos + y * sin - shift) / (depth * spacing) + center
        below = tl.floor(landing).to(tl.int32)
        for tap in range(1 - REACH, 1 + REACH):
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
