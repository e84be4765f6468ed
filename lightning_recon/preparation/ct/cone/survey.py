"""A small part of a cone-beam scan from which to find its alignment: bands of rows, in a spread of the views."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from lightning_recon.preparation.ct.sinograms import Sinograms

_BANDS = 9
"""An odd number, so that one lies in the middle, where a cone is most like a fan."""
_ROWS_PER_REACH, _REACH_RANGE = 96, (1.5, 4)
"""A band averages one row up and down for every 96 of the detector, within this range. That hides how far rays rise."""


class Survey:
    """Makes sinograms of bands that run at right angles to the axis. A detector row is read at most once."""

    def __init__(self, sinograms: Sinograms) -> None:
        self._sinograms, self._rows = sinograms, dict[int, np.ndarray]()
        self.rows, _, self.bins = sinograms.shape
        count = min(_BANDS, self.rows)
        self.heights = [(band + 0.5) * self.rows / count - 0.5 for band in range(count)]
        self._reach = float(np.clip(self.rows / _ROWS_PER_REACH, *_REACH_RANGE))

    def bands(self, center: float, slope: float) -> dict[float, np.ndarray]:
        """Return each band's `(views, bins)` sinogram, by the row in which it crosses the axis.

        The axis crosses the middle row at column `center`, and moves by `slope` columns a row.
        """
        return {height: self._band(height, center, slope, self._read) for height in self.heights}

    def profiles(self, cells: np.ndarray, center: float, slope: float) -> dict[float, np.ndarray]:
        """Return the `(bins,)` mean over the views of each of the `bands`. `cells` weigh the views."""

        def means(numbers: Sequence[int]) -> list[np.ndarray]:
            return [(cells.astype(row.dtype) @ row).astype(float) for row in self._read(numbers)]

        return {height: self._band(height, center, slope, means) for height in self.heights}

    def crossing(self, height: float, center: float, slope: float) -> float:
        """Return the axis's column in a row."""
        return center + slope * (height - (self.rows - 1) / 2)

    def _band(
        self, height: float, center: float, slope: float, read: Callable[[Sequence[int]], list[np.ndarray]]
    ) -> np.ndarray:
        crossing = self.crossing(height, center, slope)
        line = (height - slope * (np.arange(self.bins) - crossing)).clip(0, self.rows - 1)
        first, last = math.floor(line.min() - self._reach) + 1, math.ceil(line.max() + self._reach) - 1
        rows = range(max(0, first), min(self.rows, last + 1))
        shares = (1 - np.abs(np.array(rows)[:, None] - line) / self._reach).clip(0).astype(np.float32)
        shares /= shares.sum(axis=0)
        return np.asarray(sum(share * row for share, row in zip(shares, read(rows), strict=True)))

    def _read(self, numbers: Sequence[int]) -> list[np.ndarray]:
        new = [number for number in numbers if number not in self._rows]
        self._rows |= {number: one for number, (one, _) in zip(new, self._sinograms.read(new), strict=True)}
        return [self._rows[number] for number in numbers]
