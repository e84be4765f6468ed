"""Reading chosen detector rows from an array that is laid out by views."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from lightning_recon.io.lazy import LazyArray

_VALUES_A_BLOCK = 2**24
"""Rows are read in blocks, as each read visits every view. One of this size takes 64 MB in single precision."""
_CALIBRATION_SLICES = 8
"""Enough to find an axis and its tilt, and few enough to read from a large file in a moment."""


def calibration_slices(count: int) -> range:
    """Return a few evenly spaced slices of the whole volume, from which to estimate what all slices share.

    They do not depend on `--slices`, so a slice comes out the same whichever others are reconstructed.
    """
    step = math.ceil(count / _CALIBRATION_SLICES)
    return range(step // 2, count, step)


class RowReader:
    """Reads rows of `(frames, rows, bins)`; a `(frames, bins)` array has one.

    The calibration rows are kept, because several steps look at them.
    """

    def __init__(self, frames: LazyArray) -> None:
        self._frames = frames
        self._calibration = calibration_slices(frames.shape[1] if frames.ndim == 3 else 1)

    def __call__(self, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield each row as `(frames, bins)`, in its stored type."""
        if all(number in self._calibration for number in numbers):
            yield from (self._kept[self._calibration.index(number)] for number in numbers)
            return
        most = max(1, _VALUES_A_BLOCK // (self._frames.shape[0] * self._frames.shape[-1]))
        for run in _even_runs(numbers, most):
            yield from map(np.array, self._block(run))  # Copies, so that a row does not keep its block alive.

    @cached_property
    def _kept(self) -> np.ndarray:
        return self._block(self._calibration)

    def _block(self, rows: range) -> np.ndarray:
        if self._frames.ndim == 2:
            return self._frames[:][None]
        return self._frames[:, rows.start : rows.stop : rows.step].swapaxes(0, 1)


def _even_runs(numbers: Sequence[int], longest: int) -> Iterator[range]:
    """Split numbers into rising, evenly spaced runs, each of which one read can fetch."""
    run = range(0)
    for number in map(int, numbers):
        if 0 < len(run) < longest and number > run[-1] and (len(run) == 1 or number - run[-1] == run.step):
            run = range(run.start, number + 1, number - run[-1])
            continue
        if run:
            yield run
        run = range(number, number + 1)
    if run:
        yield run
