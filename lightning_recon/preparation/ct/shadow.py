"""Telling the object's shadow in a sinogram from the air beside it."""

from dataclasses import dataclass

import numpy as np

from lightning_recon.physics.noise import MEDIAN_OF_ABS_NORMAL

_MOST_VIEWS, _MOST_CELLS, _LEAST_CELL_BINS = 90, 128, 2
"""The sinogram is thinned to this many views, and averaged over cells of bins, for speed and against noise."""
_NOISE_LEVELS = 5
"""A cell is in the shadow only if it lies this many standard deviations of noise above the air."""
_FAINTEST = 0.05
"""A shadow below this share of the peak may be an uneven flat field, and does little harm if it is cut off."""
_AIR_STRIP, _BRIGHTEST_AIR = 1 / 16, 0.3
"""An offset is air if it is level over this share of the detector, and below this of the peak."""
_LEAST_VIEWS_SHARE = 0.03
"""A shadow that reaches an edge in fewer of the views is put down to outliers."""


@dataclass(frozen=True, eq=False)
class Shadow:
    """Where a sinogram shows the object.

    Attributes:
        views: the numbers of the views that were looked at.
        columns: the middle of each cell of bins.
        depth: `(views, cells)` line integrals above the air's, and 0 in the air.
    """

    views: np.ndarray
    columns: np.ndarray
    depth: np.ndarray

    @classmethod
    def of(cls, sinogram: np.ndarray) -> "Shadow":
        views, bins = spread_evenly(len(sinogram), _MOST_VIEWS), sinogram.shape[1]
        width = min(bins, max(_LEAST_CELL_BINS, bins // _MOST_CELLS))
        starts = np.linspace(0, bins - width, bins // width).round().astype(int)
        thinned = sinogram[views]
        cells = thinned[:, starts[:, None] + np.arange(width)].mean(axis=2)
        noise, peak = white_noise(thinned) / np.sqrt(width), cells.max(axis=1).mean()
        strip = max(2, int(len(starts) * _AIR_STRIP))
        levels = [
            float(np.median(end))
            for end in (cells[:, :strip], cells[:, -strip:])
            if np.ptp(np.percentile(end, [10, 90])) < _FAINTEST * peak / 2 + 3 * noise
        ]
        air = max((level for level in levels if level < _BRIGHTEST_AIR * peak), default=0.0)
        depth = cells - air
        faintest = max(_FAINTEST * abs(peak - air), _NOISE_LEVELS * noise)
        return cls(views, starts + (width - 1) / 2, np.where(depth > faintest, depth, 0))

    @property
    def cut_off(self) -> tuple[bool, bool]:
        """Whether the shadow runs off the detector's first and its last column."""
        left, right = ((self.depth[:, end] > 0).all(axis=1).mean() for end in (slice(2), slice(-2, None)))
        return bool(left > _LEAST_VIEWS_SHARE), bool(right > _LEAST_VIEWS_SHARE)


def spread_evenly(count: int, most: int) -> np.ndarray:
    """Return up to `most` of the numbers below `count`, from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def white_noise(values: np.ndarray) -> float:
    """Return the standard deviation of the noise along the last axis, from the median second difference."""
    if values.shape[-1] < 3:
        return 0.0
    return float(np.median(np.abs(np.diff(values, 2)))) / (MEDIAN_OF_ABS_NORMAL * np.sqrt(6))
