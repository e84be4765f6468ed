"""Where the energy lies along an axis. It tells axes of k-space, which peak, from those of coils, slices and time."""

import math
from dataclasses import dataclass

import numpy as np

from lightning_recon.io.lazy import LazyArray

SHORTEST_AXIS = 16
"""Along fewer samples, chance alone can make a peak."""
_LONG_AXIS = 48
"""Longer than most coil arrays, so that a peak is one of k-space even near an end, as in half-Fourier scans."""
_PEAK, _CLEAR_PEAK = 6, 12
"""The strongest line's power over the median one's. Measured k-space has hundreds, and coils about 3."""
_MOST_VALUES_READ = 2**19


@dataclass(frozen=True, eq=False)
class Profile:
    """The mean power of the nonzero samples at each place along one axis, and zero where there are none."""

    power: np.ndarray

    def __len__(self) -> int:
        return len(self.power)

    @property
    def usual(self) -> float:
        """The median power of the lines that were sampled."""
        return float(np.median(self.power[self.power > 0])) if self.power.any() else math.inf

    @property
    def contrast(self) -> float:
        """The strongest line's power over the `usual` one."""
        return float(self.power.max()) / self.usual

    @property
    def central_share(self) -> float:
        """The mean power of the middle quarter, over that of the whole axis."""
        middle, reach = len(self) // 2, len(self) // 8
        return float(self.power[middle - reach : middle + reach + 1].mean() / (self.power.mean() or 1))

    @property
    def peaks_at_ends(self) -> bool:
        """Whether the peak wraps around both ends, as after an FFT without a shift."""
        place = int(self.power.argmax())
        near = min(place, len(self) - place) <= max(1, len(self) // 32)
        return near and self._falls_from_peak()

    @property
    def may_be_kspace(self) -> bool:
        """Whether there is a peak, however far an echo or partial Fourier sampling may have moved it."""
        placed = len(self) >= _LONG_AXIS or self._peaks_in_middle() or self.peaks_at_ends
        return placed and self.contrast >= _PEAK

    @property
    def is_kspace(self) -> bool:
        """Whether there is a narrow peak with flanks, unlike one loud coil or an object in the middle slices."""
        narrow = np.sum(self.power > self.power.max() / 2) <= max(3, len(self) // 8)
        placed = self.peaks_at_ends or (self._peaks_in_middle() and self._falls_from_peak())
        return bool(narrow) and placed and self.contrast >= _CLEAR_PEAK

    def _peaks_in_middle(self) -> bool:
        return abs(int(self.power.argmax()) - len(self) // 2) <= len(self) / 4

    def _falls_from_peak(self) -> bool:
        """Whether the lines on both sides of the strongest, wrapping around the ends, are strong too."""
        if len(self) < SHORTEST_AXIS:
            return False
        around, reach = np.roll(self.power, -int(self.power.argmax())), max(4, len(self) // 16)
        return min(around[1 : reach + 1].max(), around[-reach:].max()) > _PEAK / 2 * self.usual


def profiles(data: LazyArray) -> list[Profile]:
    """Return the profile along each axis of an array, which is read a bounded part at a time."""
    energies, counts = ([np.zeros(side) for side in data.shape] for _ in range(2))
    split = next(axis for axis in range(data.ndim) if math.prod(data.shape[axis + 1 :]) <= _MOST_VALUES_READ)
    step = _MOST_VALUES_READ // math.prod(data.shape[split + 1 :])
    for outer in np.ndindex(data.shape[:split]):
        for first in range(0, data.shape[split], step):
            index = (*(slice(at, at + 1) for at in outer), slice(first, first + step))
            power = np.square(np.abs(data[index]), dtype=float)
            power[~np.isfinite(power)] = 0
            for axis in range(data.ndim):
                others = tuple(other for other in range(data.ndim) if other != axis)
                place = index[axis] if axis <= split else slice(None)
                energies[axis][place] += power.sum(axis=others)
                counts[axis][place] += (power > 0).sum(axis=others)
    return [Profile(energy / count.clip(1)) for energy, count in zip(energies, counts, strict=True)]


def plane_profiles(samples: np.ndarray) -> list[Profile]:
    """Return the profiles along y and x of `(coils, H, W)` samples."""
    return profiles(LazyArray.of(samples))[1:]
