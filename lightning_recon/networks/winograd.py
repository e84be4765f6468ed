"""CPU kernels for 3x3 convolutions by Winograd's F(4x4, 3x3) (Lavin and Gray, 2016).

A 4x4 tile of outputs is Aᵀ[(G w Gᵀ) ⊙ (Bᵀ d B)]A for the 6x6 inputs d around it, which takes a quarter of a direct
convolution's multiplications. Summed over channels, each of the 36 products is a small matrix product.

Images are float32 `(batch, H, W, channels)`, and zero outside. Tiles are numbered by image, row and column, and are
taken a group at a time so that their transforms stay in the cache.
"""

from typing import Any

import numpy as np

from lightning_recon.physics.compiled import inlined, kernel
from lightning_recon.physics.ct.backends.simd import address, advance, load, maximum, splat, store

TILE, POINTS = 4, 36
INPUT_STEP, OUTPUT_STEP = 8, 16
"""Input and output channels come in multiples of these."""
ROWS = 6
"""Rows of a matrix product that are summed at once. With 16 columns they fill 12 of AVX2's 16 registers."""
GROUP = 4 * ROWS
WEIGHT_TRANSFORM = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
"""G."""
_NARROW, _WIDE = (0,) * INPUT_STEP, (0,) * OUTPUT_STEP
_SKEW = 16
"""Floats between the planes of a buffer, which keep them out of one another's cache sets."""


@inlined
def _input_transform(source: Any, step: int, target: Any, stride: int) -> None:
    """Bᵀ times six vectors that are `step` apart."""
    d0, d1, d2 = load(source, 0, _NARROW), load(source, step, _NARROW), load(source, 2 * step, _NARROW)
    d3, d4 = load(source, 3 * step, _NARROW), load(source, 4 * step, _NARROW)
    even, odd, outer, inner = d4 - d2 * 4.0, d3 - d1 * 4.0, d4 - d2, d3 - d1
    store(target, 0, (d0 - d2) * 4.0 + outer)
    store(target, stride, even + odd)
    store(target, 2 * stride, even - odd)
    store(target, 3 * stride, outer + inner * 2.0)
    store(target, 4 * stride, outer - inner * 2.0)
    store(target, 5 * stride, load(source, 5 * step, _NARROW) - d3 - inner * 4.0)


@inlined
def _output_transform(source: Any, step: int, target: Any, stride: int) -> None:
    """Aᵀ times six vectors, which gives four."""
    m1, m2 = load(source, step, _NARROW), load(source, 2 * step, _NARROW)
    m3, m4 = load(source, 3 * step, _NARROW), load(source, 4 * step, _NARROW)
    near_sum, near_gap, far_sum, far_gap = m1 + m2, m1 - m2, m3 + m4, m3 - m4
    store(target, 0, load(source, 0, _NARROW) + near_sum + far_sum)
    store(target, stride, near_gap + far_gap * 2.0)
    store(target, 2 * stride, near_sum + far_sum * 4.0)
    store(target, 3 * stride, near_gap + far_gap * 8.0 + load(source, 5 * step, _NARROW))


@inlined
def _gradient_transform(source: Any, step: int, target: Any, stride: int) -> None:
    """A times four vectors, which gives six."""
    g0, g1 = load(source, 0, _NARROW), load(source, step, _NARROW)
    g2, g3 = load(source, 2 * step, _NARROW), load(source, 3 * step, _NARROW)
    near_even, near_odd, far_even, far_odd = g0 + g2, g1 + g3, g0 + g2 * 4.0, g1 + g3 * 4.0
    store(target, 0, g0)
    store(target, stride, near_even + near_odd)
    store(target, 2 * stride, near_even - near_odd)
    store(target, 3 * stride, far_even + far_odd * 2.0)
    store(target, 4 * stride, far_even - far_odd * 2.0)
    store(target, 5 * stride, g3)


@inlined
def _aligned(count: int) -> np.ndarray:
    """Zeros that begin on a cache line."""
    buffer = np.zeros(count + 16, np.float32)
    return buffer[-np.intp(buffer.ctypes.data) // 4 % 16 :]


@inlined
def _corner(shape: Any, tile: int) -> tuple[int, int, int]:
    """The image, row and column of a tile's first output."""
    down, across = -(-shape[1] // TILE), -(-shape[2] // TILE)
    return tile // (down * across), tile // across % down * TILE, tile % across * TILE


@kernel
def _transform_tiles(
    images: np.ndarray,
    first: int,
    count: int,
    is_gradient: bool,
    planes: np.ndarray,
    stride: int,
    spare: np.ndarray,
) -> None:
    """Fill 36 `planes` of `(count, channels)`, `stride` apart. `spare` holds 36 * (channels + 8) floats."""
    _, height, width, channels = images.shape
    side, halo = (TILE, 0) if is_gradient else (TILE + 2, 1)
    halfway, edge = address(spare), advance(address(spare), POINTS * INPUT_STEP)
    for tile in range(count):
        image, top, left = _corner(images.shape, first + tile)
        top, left = top - halo, left - halo
        source, row_step = advance(address(images), ((image * height + top) * width + left) * channels), width
        if top < 0 or left < 0 or top + side > height or left + side > width:
            for i in range(side):
                for j in range(side):
                    inside = 0 <= top + i < height and 0 <= left + j < width
                    for c in range(0, channels, INPUT_STEP):
                        at = (i * width + j) * channels + c
                        value = load(source, at, _NARROW) if inside else splat(0.0, _NARROW)
                        store(edge, (i * side + j) * channels + c, value)
            source, row_step = edge, side
        for c in range(0, channels, INPUT_STEP):
            target = advance(address(planes), tile * channels + c)
            for j in range(side):
                column, between = advance(source, j * channels + c), advance(halfway, j * INPUT_STEP)
                if is_gradient:
                    _gradient_transform(column, row_step * channels, between, 6 * INPUT_STEP)
                else:
                    _input_transform(column, row_step * channels, between, 6 * INPUT_STEP)
            for i in range(6):
                row, out = advance(halfway, i * 6 * INPUT_STEP), advance(target, 6 * i * stride)
                if is_gradient:
                    _gradient_transform(row, INPUT_STEP, out, stride)
                else:
                    _input_transform(row, INPUT_STEP, out, stride)


@inlined
def _multiply(
    left: Any, steps: tuple[int, int], right: Any, right_step: int, depth: int, out: Any, adds: bool
) -> None:
    """Write or add the product of `(6, depth)` and `(depth, 16)` matrices. `steps` are the left one's strides."""
    s0 = s1 = s2 = s3 = s4 = s5 = splat(0.0, _WIDE)
    if adds:
        s0, s1, s2 = load(out, 0, _WIDE), load(out, 16, _WIDE), load(out, 32, _WIDE)
        s3, s4, s5 = load(out, 48, _WIDE), load(out, 64, _WIDE), load(out, 80, _WIDE)
    row = steps[0]
    for k in range(depth):
        b, a = load(right, k * right_step, _WIDE), advance(left, k * steps[1])
        s0, s1, s2 = s0 + b * a[0], s1 + b * a[row], s2 + b * a[2 * row]
        s3, s4, s5 = s3 + b * a[3 * row], s4 + b * a[4 * row], s5 + b * a[5 * row]
    store(out, 0, s0)
    store(out, 16, s1)
    store(out, 32, s2)
    store(out, 48, s3)
    store(out, 64, s4)
    store(out, 80, s5)


@kernel
def convolve_tiles(
    images: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    floor: float,
    addend: np.ndarray,
    tiles: tuple[int, int],
    out: np.ndarray,
) -> None:
    """Write max(convolution + `bias`, `floor`) + `addend` to that range of `out`'s tiles.

    `weights` are transformed, as `(outputs / 16, 36, inputs * 16)`. `bias` is `(batch, outputs)`, and `addend` is
    shaped like `out` or empty.
    """
    inputs, (_, height, width, outputs) = images.shape[3], out.shape
    stride, product_stride = GROUP * inputs + _SKEW, GROUP * OUTPUT_STEP + _SKEW
    planes, spare = _aligned(POINTS * stride), _aligned(POINTS * (inputs + INPUT_STEP))
    products = _aligned(POINTS * product_stride)
    for first in range(tiles[0], tiles[1], GROUP):
        count = min(GROUP, tiles[1] - first)
        _transform_tiles(images, first, count, False, planes, stride, spare)
        for block in range(len(weights)):
            for point in range(POINTS):
                right = advance(address(weights), (block * POINTS + point) * inputs * OUTPUT_STEP)
                for tile in range(0, count, ROWS):
                    left = advance(address(planes), point * stride + tile * inputs)
                    product = advance(address(products), point * product_stride + tile * OUTPUT_STEP)
                    _multiply(left, (inputs, 1), right, OUTPUT_STEP, inputs, product, False)
            halfway, done = address(spare), advance(address(spare), 24 * INPUT_STEP)
            for tile in range(count):
                image, top, left_edge = _corner(out.shape, first + tile)
                for half in range(0, OUTPUT_STEP, INPUT_STEP):
                    for j in range(6):
                        column = advance(address(products), j * product_stride + tile * OUTPUT_STEP + half)
                        _output_transform(
                            column, 6 * product_stride, advance(halfway, j * INPUT_STEP), 6 * INPUT_STEP
                        )
                    channel = block * OUTPUT_STEP + half
                    shift = load(address(bias), image * outputs + channel, _NARROW)
                    for i in range(min(TILE, height - top)):
                        _output_transform(advance(halfway, i * 6 * INPUT_STEP), INPUT_STEP, done, INPUT_STEP)
                        for j in range(min(TILE, width - left_edge)):
                            at = ((image * height + top + i) * width + left_edge + j) * outputs + channel
                            # In this order the maximum passes a NaN on.
                            value = maximum(floor, load(done, j * INPUT_STEP, _NARROW) + shift)
                            store(
                                address(out),
                                at,
                                value + load(address(addend), at, _NARROW) if addend.size else value,
                            )
        products[0] = spare[0] = planes[0] = 0  # Keeps the buffers alive while pointers to them are in use.


@kernel
def sum_weight_gradient(
    images: np.ndarray, gradient: np.ndarray, tiles: tuple[int, int], sums: np.ndarray
) -> None:
    """Add those tiles' share of the transformed weights' gradient to `sums`.

    That is `(36, outputs / 16, rows, 16)`, with the inputs rounded up to a multiple of 6 rows. Ignore the extra rows.
    """
    inputs, outputs, group = images.shape[3], gradient.shape[3], 2 * GROUP
    stride, gradient_stride = group * inputs + _SKEW, group * outputs + _SKEW
    planes, gradient_planes = _aligned(POINTS * stride), _aligned(POINTS * gradient_stride)
    spare, total = _aligned(POINTS * (max(inputs, outputs) + INPUT_STEP)), address(sums)
    _, blocks, rows, _ = sums.shape
    for first in range(tiles[0], tiles[1], group):
        count = min(group, tiles[1] - first)
        _transform_tiles(images, first, count, False, planes, stride, spare)
        _transform_tiles(gradient, first, count, True, gradient_planes, gradient_stride, spare)
        for point in range(POINTS):
            for block in range(blocks):
                right = advance(address(gradient_planes), point * gradient_stride + block * OUTPUT_STEP)
                for row in range(0, rows, ROWS):
                    left = advance(address(planes), point * stride + row)
                    out = advance(total, ((point * blocks + block) * rows + row) * OUTPUT_STEP)
                    _multiply(left, (1, inputs), right, outputs, count, out, True)
        planes[0] = gradient_planes[0] = 0  # Keeps the buffers alive, as above.
