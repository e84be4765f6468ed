"""Triton kernels for a cone beam. `ConeGeometry` explains the symbols; `waves` holds cosines and sines."""

import triton
import triton.language as tl

_POINTERS = ["volume", "projections", "waves"]
_SIZES = ["slices", "height", "width", "views", "rows", "bins", "bin_reach", "row_reach"]
"""Triton is kept from singling out some sizes and addresses, so that each kernel is compiled once."""


@triton.jit(do_not_specialize=_SIZES, do_not_specialize_on_alignment=_POINTERS)
def project(
    volume: tl.tensor,
    projections: tl.tensor,
    waves: tl.tensor,
    slices: int,
    height: int,
    width: int,
    views: int,
    rows: int,
    bins: int,
    spacing: float,
    center: float,
    curvature: float,
    row_spacing: float,
    center_row: float,
    center_slice: float,
    bin_reach: int,
    row_reach: int,
    BLOCK: tl.constexpr,
) -> None:
    """Fill `projections` by Joseph's method, one ray a lane."""
    ray = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    view = ray // bins // rows
    live = view < views
    cos, sin = tl.load(waves + 2 * view, live, 1.0), tl.load(waves + 2 * view + 1, live, 0.0)
    t = ((ray % bins).to(tl.float32) - center) * spacing
    s = ((ray // bins % rows).to(tl.float32) - center_row) * row_spacing
    dx, dy = curvature * t * cos - sin, curvature * t * sin + cos
    upright = tl.abs(dy) >= tl.abs(dx)
    slope = -tl.where(upright, dx, dy) / tl.where(upright, dy, dx)
    right, down = t * cos, -t * sin
    lines, size = tl.where(upright, height, width), tl.where(upright, width, height)
    middle = tl.where(upright, right - down * slope, down - right * slope) + (size - 1) * 0.5
    total = tl.zeros((BLOCK,), tl.float32)
    for line in range(tl.maximum(height, width)):
        position = middle + (line - (lines - 1) * 0.5) * slope
        for side in tl.static_range(2):
            index = tl.floor(position).to(tl.int32) + side
            inside = live & (line < lines) & (index >= 0) & (index < size)
            row, column = tl.where(upright, line, index), tl.where(upright, index, line)
            x, y = column - (width - 1) * 0.5, (height - 1) * 0.5 - row
            z = s * (1 + curvature * (y * cos - x * sin)) + center_slice
            for layer in tl.static_range(2):
                k = tl.floor(z).to(tl.int32) + layer
                at = volume + (k.to(tl.int64) * height + row) * width + column
                value = tl.load(at, inside & (k >= 0) & (k < slices), 0.0)
                total += value * (1 - tl.abs(position - index)) * (1 - tl.abs(z - k))
    tl.store(projections + ray, total / tl.maximum(tl.abs(dx), tl.abs(dy)), live)


@triton.jit(do_not_specialize=_SIZES, do_not_specialize_on_alignment=_POINTERS)
def visit_voxels(
    volume: tl.tensor,
    projections: tl.tensor,
    waves: tl.tensor,
    slices: int,
    height: int,
    width: int,
    views: int,
    rows: int,
    bins: int,
    spacing: float,
    center: float,
    curvature: float,
    row_spacing: float,
    center_row: float,
    center_slice: float,
    bin_reach: int,
    row_reach: int,
    JOSEPH: tl.constexpr,
    SCATTER: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Add the back-projection to `volume`, one voxel a lane. With `SCATTER`, add its transpose to `projections`."""
    voxel = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = voxel // width // height < slices
    x = (voxel % width).to(tl.float32) - (width - 1) * 0.5
    y = (height - 1) * 0.5 - (voxel // width % height).to(tl.float32)
    z = (voxel // width // height).to(tl.float32) - center_slice
    value = tl.load(volume + voxel, live, 0.0)
    for view in range(views):
        cos, sin = tl.load(waves + 2 * view), tl.load(waves + 2 * view + 1)
        depth = 1 + curvature * (y * cos - x * sin)
        across = (x * cos + y * sin) / (depth * spacing) + center
        down = z / (depth * row_spacing) + center_row
        for bin_tap in range(1 - bin_reach, 1 + bin_reach):
            j = tl.floor(across).to(tl.int32) + bin_tap
            if JOSEPH:
                lean = curvature * (j - center) * spacing
                major = tl.maximum(tl.abs(lean * cos - sin), tl.abs(lean * sin + cos))
                weight = tl.maximum(1 - tl.abs(across - j) * spacing * depth / major, 0.0) / major
                sharpness = depth * row_spacing
            else:
                weight = (1 - tl.abs(across - j)) / (depth * depth)
                sharpness = tl.full((BLOCK,), 1.0, tl.float32)
            for row_tap in range(1 - row_reach, 1 + row_reach):
                i = tl.floor(down).to(tl.int32) + row_tap
                share = weight * tl.maximum(1 - tl.abs(down - i) * sharpness, 0.0)
                at = projections + (i.to(tl.int64) + view * rows) * bins + j
                inside = live & (j >= 0) & (j < bins) & (i >= 0) & (i < rows)
                if SCATTER:
                    tl.atomic_add(at, value * share, inside, sem="relaxed")
                else:
                    value += share * tl.load(at, inside, 0.0)
    if not SCATTER:
        tl.store(volume + voxel, value, live)
