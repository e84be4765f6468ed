"""Finding a cone beam's axis, its tilt and the direction of turn from a survey.

A band of rows at right angles to the axis is nearly a fan-beam sinogram. So each band gives a column as in 2-D, and
a line through the columns gives the tilt. A full turn's `symmetry` then makes both exact.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lightning_recon.physics.ct.fbp import view_cells
from lightning_recon.physics.ct.geometry import Geometry
from lightning_recon.preparation.ct.axis import Axis, estimate_axis
from lightning_recon.preparation.ct.coarse_fit import coarse_misfit, roomy_side
from lightning_recon.preparation.ct.cone.survey import Survey
from lightning_recon.preparation.ct.cone.symmetry import SMOOTHING_BINS, mirror_line
from lightning_recon.preparation.ct.tilt import AxisLine

_MOST_ROUNDS, _SETTLED = 5, 0.05
"""The bands are laid anew until the tilt moves the axis by less than this many bins over the detector's height."""
_SIGNIFICANT = 3
"""A tilt is believed from this many standard errors on. The cone's effect on the outer bands already widens those."""
_STEEPEST = math.tan(math.radians(10))
"""The largest tilt that is believed, in columns a row."""
_MOST_ERROR_GROWTH = 1.15
"""The rounds end once the bands' mean standard error is this many times its least so far."""
_STRAY = 5
"""A band's axis is left out if it misses the others' line by over a bin, and by this many times the median miss."""
_FAINT = 0.15
"""A band with less than this share of the strongest one's contrast is mostly air."""
_USED_EXCESS, _NARROWEST = 0.6, 16
"""Of a short scan's arc beyond half a turn, this share is spent on the fan's width, and the rest on pairs of views.
The fan keeps at least that many bins."""


@dataclass(frozen=True, eq=False)
class Alignment:
    """What the survey shows if the turn has one direction.

    Attributes:
        fan: the geometry of a band, with that direction's angles.
        axis: where the axis crosses the middle row; `None` if the views do not tell.
        slope: its columns a row; 0 unless the tilt is sure.
        bands: the sinograms that show the object by their row, each with the axis's column in it.
        by_symmetry: whether the axis comes from a full turn's mean, on which the direction has no effect.
    """

    fan: Geometry
    axis: Axis | None
    slope: float
    bands: dict[float, tuple[np.ndarray, float]]
    by_symmetry: bool

    @classmethod
    def find(cls, survey: Survey, fan: Geometry, may_tilt: bool) -> "Alignment":
        """Return the alignment that the survey shows with the angles of `fan`. Only `may_tilt` allows a slope."""
        rounds = _levelling_rounds(survey, fan)
        line, axes = next(rounds)
        axis, slope, exact = _weighted_mean(axes), 0.0, None
        cells, arc = view_cells(fan.angles, 2 * np.pi)
        if may_tilt and arc is None and axis is not None:
            starts = [*([] if line is None else [(line.middle.column, line.slope)]), (axis.column, 0.0)]
            matches = (mirror_line(survey, cells, *start) for start in starts)
            line = exact = next((one for one in matches if one and abs(one.slope) <= _STEEPEST), None)
            axis = axis if exact is None else exact.middle
        elif may_tilt:
            line = [line, *(later for later, _ in rounds)][-1]
        if may_tilt and line is not None and line.is_tilted(survey.rows, survey.bins, _SIGNIFICANT):
            axis, slope = line.middle, line.slope
        center = fan.center if axis is None else axis.column
        bands = _with_object(survey.bands(center, slope))
        placed = {row: (band, survey.crossing(row, center, slope)) for row, band in bands.items()}
        return cls(fan, axis, slope, placed, exact is not None)

    def reversed(self, survey: Survey, may_tilt: bool) -> "Alignment":
        """Return the alignment for the other direction of turn."""
        fan = replace(self.fan, angles=-self.fan.angles)
        return replace(self, fan=fan) if self.by_symmetry else self.find(survey, fan, may_tilt)

    def misfits(self) -> dict[float, float]:
        """Return the share of each band that no image explains in this geometry."""
        grid = (roomy_side(self.fan),) * 2
        return {
            row: coarse_misfit(band, replace(self.fan, image_shape=grid, center=column)).fitted
            for row, (band, column) in self.bands.items()
        }


def _levelling_rounds(survey: Survey, fan: Geometry) -> Iterator[tuple[AxisLine | None, list[Axis]]]:
    """Yield the bands' axes and the line through them, if any; then again for bands at right angles to that line.

    The rounds end when the line settles, or when the axes become less sure, as the bands are then further off.
    """
    center, slope, previous, least_error = fan.center, 0.0, None, math.inf
    for _ in range(_MOST_ROUNDS):
        bands = _with_object(survey.bands(center, slope))
        found = {row: _band_axis(band, replace(fan, center=center)) for row, band in bands.items()}
        axes = _without_strays({row: axis for row, axis in found.items() if axis is not None})
        if len(axes) < 3 or abs((line := AxisLine.through(axes, survey.rows)).slope) > _STEEPEST:
            if previous is None:
                yield None, list(axes.values())
            return
        if (
            error := float(np.mean([axis.error for axis in axes.values()]))
        ) > _MOST_ERROR_GROWTH * least_error:
            return
        yield line, list(axes.values())
        change, center, least_error = line.slope - slope, line.middle.column, min(error, least_error)
        if abs(change) * survey.rows < _SETTLED or abs(change) < line.slope_error / 2:
            return
        # Bands that are not yet level show only a part of the tilt. Two rounds tell which part.
        share = 1.0 if previous is None else (previous[1] - change) / (slope - previous[0])
        previous = slope, change
        slope += change / float(np.clip(share, 0.25, 1))


def _without_strays(axes: dict[float, Axis]) -> dict[float, Axis]:
    """Return the axes near the line that most of them lie on. One band can mirror itself elsewhere by chance."""
    if len(axes) < 3:
        return axes
    rows, columns = np.array([(row, axis.column) for row, axis in axes.items()]).T
    others = ~np.eye(len(rows), dtype=bool)
    slopes = (columns[:, None] - columns)[others] / (rows[:, None] - rows)[others]
    slope = np.median(np.median(slopes.reshape(len(rows), -1), axis=1)).clip(-_STEEPEST, _STEEPEST)
    misses = np.abs(columns - slope * rows - np.median(columns - slope * rows))
    limit = max(1.0, _STRAY * float(np.median(misses)))
    return {row: axis for (row, axis), miss in zip(axes.items(), misses, strict=True) if miss <= limit}


def _with_object(bands: dict[float, np.ndarray]) -> dict[float, np.ndarray]:
    """Return the bands that are not mostly air."""
    contrasts = {row: float(np.ptp(band.mean(axis=0))) for row, band in bands.items()}
    return {row: band for row, band in bands.items() if contrasts[row] >= _FAINT * max(contrasts.values())}


def _band_axis(band: np.ndarray, fan: Geometry) -> Axis | None:
    kept = _paired_bins(fan)
    axis = estimate_axis(
        band[:, kept.start : kept.stop], replace(fan, bins=len(kept), center=fan.center - kept.start)
    )
    axis = None if axis is None else Axis(axis.column + kept.start, axis.error)
    return _refined_by_symmetry(axis, band, fan)


def _refined_by_symmetry(axis: Axis | None, band: np.ndarray, fan: Geometry) -> Axis | None:
    """Return a better estimate from the mean of a full turn, which mirrors itself in the axis at any cone angle."""
    from scipy import ndimage  # SciPy is slow to import.

    from lightning_recon.preparation.ct.opposite_rays import mirror_column

    cells, arc = view_cells(fan.angles, 2 * np.pi)
    if arc is not None:
        return axis
    profile = ndimage.gaussian_filter1d(cells @ band, SMOOTHING_BINS, mode="nearest")[None]
    if (found := mirror_column(profile, profile)) is None:
        return axis
    return min(Axis(*found), axis or Axis(*found), key=lambda one: one.error)


def _paired_bins(fan: Geometry) -> range:
    """Return the bins around the axis whose rays the scan also measures from the other side, in a few views."""
    if (arc := view_cells(fan.angles, 2 * np.pi)[1]) is None:
        return range(fan.bins)
    reach = math.tan(_USED_EXCESS * max(0, arc[1] - np.pi) / 2) / (fan.curvature * fan.spacing)
    reach = max(reach, _NARROWEST / 2)
    return range(max(0, round(fan.center - reach)), min(fan.bins, round(fan.center + reach) + 1))


def _weighted_mean(axes: list[Axis]) -> Axis | None:
    """Return the weighted mean of several estimates, with an error that their scatter widens."""
    if not axes:
        return None
    columns, errors = np.array(axes).T
    weights = 1 / errors.clip(1e-2) ** 2
    column = float(weights @ columns / weights.sum())
    scatter = weights @ (columns - column) ** 2 / max(1, len(axes) - 1)
    return Axis(column, math.sqrt(max(1, scatter) / weights.sum()))
