"""Step: follow a rotation axis that lands on another column in each detector row."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

from lightning_recon.preparation.ct.axis import Axis, estimate_axis
from lightning_recon.preparation.ct.beam import build_beam
from lightning_recon.preparation.ct.sinograms import Sinograms, WeightedSinogram
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes

_SIGNIFICANT, _LEAST_DRIFT = 5, 0.4
"""A tilt is followed if it is that many standard errors, and moves the axis by that many bins over the volume."""
_LEAST_ERROR = 0.02
"""Bins. No row's estimate is trusted further, so that one row cannot outweigh the rest."""
_MARGIN = 16
"""Bins of padding that keep one edge of a shifted view from ringing into the other."""


class AxisLine(NamedTuple):
    """The axis on the detector: where it crosses the middle row, and its slope in columns a row."""

    middle: Axis
    slope: float
    slope_error: float

    @classmethod
    def through(cls, axes: Mapping[float, Axis], rows: int) -> "AxisLine":
        """Return the line that fits the axis's column in two or more of a detector's `rows`."""
        heights, columns, errors = np.array([(row - (rows - 1) / 2, *axis) for row, axis in axes.items()]).T
        errors = errors.clip(_LEAST_ERROR)
        (slope, center), covariance = np.polyfit(heights, columns, 1, w=1 / errors, cov="unscaled")
        scatter = (((center + slope * heights - columns) / errors) ** 2).sum() / max(1, len(axes) - 2)
        slope_error, center_error = np.sqrt(covariance.diagonal() * max(1, scatter))
        return cls(Axis(float(center), float(center_error)), float(slope), float(slope_error))

    def is_tilted(self, rows: int, bins: int, errors: float = _SIGNIFICANT) -> bool:
        """Whether the slope is that many standard errors, matters, and keeps the axis on the detector."""
        drift = abs(self.slope) * (rows - 1)
        on_detector = drift / 2 <= self.middle.column <= bins - 1 - drift / 2
        return abs(self.slope) >= errors * self.slope_error and drift >= _LEAST_DRIFT and on_detector


def follow_tilt(sinograms: Sinograms, hints: Hints, notes: Notes) -> Sinograms:
    """Return the sinograms, each shifted so that its axis lands on one column. Then all share an operator."""
    if hints.skips("tilt") or hints.center not in (None, "auto") or len(sinograms.samples) < 2:
        return sinograms
    geometry, last = build_beam(sinograms, hints).geometry, sinograms.shape[0] - 1
    axes = {row: estimate_axis(sample, geometry) for row, sample in sinograms.samples.items()}
    found: dict[float, Axis] = {row: axis for row, axis in axes.items() if axis is not None}
    if len(found) < 2 or not (line := AxisLine.through(found, last + 1)).is_tilted(last + 1, geometry.bins):
        return sinograms
    center, slope, drift = line.middle.column, line.slope, line.slope * last
    notes.add(
        f"The axis is tilted, from column {center - drift / 2:.2f} in the first slice to {center + drift / 2:.2f} in "
        f"the last, so each is shifted to column {center:.2f}; --skip tilt turns that off."
    )
    upright = sinograms.mapped(
        lambda row, one, weights: _shift(one, weights, float(slope * (last / 2 - row)))
    )
    return replace(upright, center=float(center))


def _shift(sinogram: np.ndarray, weights: np.ndarray | None, distance: float) -> WeightedSinogram:
    """Move a sinogram towards higher bins, by the Fourier shift theorem, which leaves its noise white."""
    bins, margin = sinogram.shape[1], math.ceil(abs(distance)) + _MARGIN
    length = -(-(bins + 2 * margin) // 64) * 64  # Has small factors, for a quick transform.
    padded = F.pad(torch.from_numpy(sinogram), (margin, length - bins - margin), mode="replicate")
    phase = torch.exp(-2j * torch.pi * distance * torch.fft.rfftfreq(length))
    shifted = torch.fft.irfft(torch.fft.rfft(padded) * phase, length)[:, margin : margin + bins]
    if weights is not None:
        weights = weights.take(np.arange(bins) - round(distance), axis=1, mode="clip")
    return shifted.contiguous().numpy(), weights
