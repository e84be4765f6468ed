"""Resampling between a detector that is turned in its own plane and an upright one.

A turn is two shears and a change of scale. The scale goes into the upright detector's spacings, and a shear only
shifts whole lines, so its transpose is the opposite shift.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.physics.ct.cone.geometry import ConeGeometry

_CUBIC_REACH = 2


@dataclass(frozen=True, eq=False)
class TiltedDetector:
    """A detector on which the axis passes row i at column center + (i - center_row) * tan(tilt).

    Attributes:
        upright: the detector with the same shape and centre whose columns run along the axis.
    """

    upright: ConeGeometry
    tilt: float

    @classmethod
    def of(cls, untilted: ConeGeometry, tilt: float) -> "TiltedDetector":
        fan = replace(untilted.fan, spacing=untilted.fan.spacing * math.cos(tilt))
        return cls(replace(untilted, fan=fan, row_spacing=untilted.row_spacing / math.cos(tilt)), tilt)

    @property
    def row_margin(self) -> int:
        """How many rows apart a pixel and the upright ones that it is interpolated from can be."""
        return self._margin(self._column_shifts(0))

    @property
    def covering(self) -> ConeGeometry:
        """The upright detector, enlarged to cover all of the tilted one."""
        (rows, bins), g = self._margins(), self.upright
        fan = replace(g.fan, bins=g.fan.bins + 2 * bins, center=g.fan.center + bins)
        return replace(g.with_rows(range(-rows, g.rows + rows)), fan=fan)

    def from_covering(self, views: Tensor) -> Tensor:
        """Return the tilted detector's `(views, rows, bins)` from those of `covering`."""
        if not self.tilt:
            return views
        (rows, bins), g = self._margins(), self.upright
        sheared = _shift_rows(views.mT, rows + self._column_shifts(bins), g.rows).mT
        return _shift_rows(sheared, bins + self._row_shifts(), g.fan.bins)

    def to_covering(self, views: Tensor) -> Tensor:
        """Apply the transpose of `from_covering`."""
        if not self.tilt:
            return views
        (rows, bins), g = self._margins(), self.upright
        sheared = _shift_rows(views, -bins - self._row_shifts(), g.fan.bins + 2 * bins)
        return _shift_rows(sheared.mT, -rows - self._column_shifts(bins), g.rows + 2 * rows).mT

    def straighten(self, views: Tensor) -> Tensor:
        """Return what `upright` would have measured. Where it juts out, the nearest measurement stands in."""
        if not self.tilt:
            return views
        for shifts in (self._row_shifts(), self._column_shifts(0)):
            margin = self._margin(shifts)
            padded = F.pad(views, (margin, margin), "replicate")
            views = _shift_rows(padded, margin - shifts, views.shape[-1]).mT
        return views

    def _row_shifts(self) -> np.ndarray:
        g = self.upright
        return -(np.arange(g.rows) - g.center_row) * math.tan(self.tilt)

    def _column_shifts(self, margin: int) -> np.ndarray:
        fan = self.upright.fan
        return (np.arange(-margin, fan.bins + margin) - fan.center) * math.sin(2 * self.tilt) / 2

    def _margin(self, shifts: np.ndarray) -> int:
        return math.ceil(np.abs(shifts).max()) + _CUBIC_REACH if self.tilt else 0

    def _margins(self) -> tuple[int, int]:
        bins = self._margin(self._row_shifts())
        return self._margin(self._column_shifts(bins)), bins


def _shift_rows(views: Tensor, shifts: np.ndarray, size: int) -> Tensor:
    """Return `views[:, i, n + shifts[i]]` for n below `size`, by Keys's cubic interpolation with zeros outside."""
    views, whole = views.contiguous(), np.floor(shifts).astype(int)
    taps = np.arange(1 - _CUBIC_REACH, 1 + _CUBIC_REACH)
    x = np.abs(shifts - whole - taps[:, None])
    cubic = np.where(x < 1, (1.5 * x - 2.5) * x**2 + 1, ((2.5 - 0.5 * x) * x - 4) * x + 2)
    weights = torch.from_numpy(cubic[..., None]).to(views)
    shifted = views.new_zeros(*views.shape[:-1], size)
    for top, bottom in pairwise([0, *np.flatnonzero(np.diff(whole)) + 1, len(whole)]):
        for offset, weight in zip(whole[top] + taps, weights[:, top:bottom], strict=True):
            first, last = max(0, -offset), min(size, views.shape[-1] - offset)
            if first < last:
                source = views[:, top:bottom, first + offset : last + offset]
                shifted[:, top:bottom, first:last].addcmul_(source, weight)
    return shifted
