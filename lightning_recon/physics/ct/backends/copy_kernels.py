"""Moving a stack's pixels and bins into the padded buffers of the permuting kernels, and back."""

from typing import Any

import numpy as np

from lightning_recon.physics.compiled import inlined, kernel
from lightning_recon.physics.ct.backends.planes import add_first_lanes, load_planes, store_planes, transpose
from lightning_recon.physics.ct.backends.simd import address, advance

_SIDE = 8
_SQUARE = (0,) * _SIDE
Matrix = tuple[int, int, int]
"""A matrix in a flat array: its first element, and its steps from line to line and along a line. One step is ±1."""


@inlined
def _move_run(target: Any, source: Any, step: int, count: int, add: bool) -> None:
    if add:
        for n in range(count):
            target[n] += source[n * step]
    else:
        for n in range(count):
            target[n] = source[n * step]


@kernel
def move_matrix(
    target: np.ndarray, to: Matrix, source: np.ndarray, of: Matrix, shape: tuple[int, int], add: bool
) -> None:
    """Copy or add the matrix `of` in `source` to the matrix `to` in `target`."""
    (first, down, along), (origin, below, beside), (lines, size) = to, of, shape
    # Turn and flip both alike, until the target's lines run forwards in memory, and if possible the source's columns.
    if abs(along) != 1:
        down, along, below, beside, lines, size = along, down, beside, below, size, lines
    if along < 0:
        first, origin, beside = first - (size - 1), origin + (size - 1) * beside, -beside
    if below < 0:
        first, origin, down, below = first + (lines - 1) * down, origin + (lines - 1) * below, -down, -below
    into, out_of = advance(address(target), first), advance(address(source), origin)
    square_lines, square_size = (lines - lines % _SIDE, size - size % _SIDE) if below == 1 else (0, 0)
    for line in range(0, square_lines, _SIDE):
        for left in range(0, square_size, _SIDE):
            at = line * down + left
            square = transpose(load_planes(out_of, line + left * beside, beside, _SQUARE, _SQUARE))
            if add:
                square = add_first_lanes(load_planes(into, at, down, _SQUARE, _SQUARE), square, _SIDE)
            store_planes(into, at, down, square)
    for line in range(lines):
        left = square_size if line < square_lines else 0
        run, given = advance(into, line * down + left), advance(out_of, line * below + left * beside)
        if beside == -1:  # A constant step is vectorised. The compiler tries +1 unasked.
            _move_run(run, given, -1, size - left, add)
        else:
            _move_run(run, given, beside, size - left, add)


@kernel
def exchange_rows(
    sinograms: np.ndarray, links: np.ndarray, gains: np.ndarray, table: np.ndarray, margin: int, fill: bool
) -> None:
    """Add the rows of `sinograms` to `table[view, image, margin:]` as `Stack.links` says, or the reverse.

    `sinograms` is `(rows, bins)`. Values are multiplied by `gains`, `(views, bins)` or `(views, 1)`, on the way.
    """
    bins, (_, images, room), each = sinograms.shape[1], table.shape, min(gains.shape[1] - 1, 1)
    for link in range(len(links)):
        view, (first, step) = links[link, 0], (bins - 1, -1) if links[link, 3] else (0, 1)
        own = advance(address(table), (view * images + links[link, 1]) * room + margin)
        row, gain = advance(address(sinograms), links[link, 2] * bins + first), gains[view]
        if step == 1 and not each:
            _add_scaled(own if fill else row, row if fill else own, gain[0], bins)
        elif fill:
            for j in range(bins):
                own[j] += gain[j * each] * row[j * step]
        else:
            for j in range(bins):
                row[j * step] += gain[j * each] * own[j]


@inlined
def _add_scaled(target: Any, source: Any, gain: float, count: int) -> None:
    for n in range(count):
        target[n] += gain * source[n]
