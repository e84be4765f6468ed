"""The axis of a full turn, from the mean of its pictures.

That mean is the projection of a solid of revolution, so it mirrors itself in the axis: at any cone angle, in either
direction of turn, and however much of the object leaves the detector.
"""

import numpy as np

from lightning_recon.preparation.ct.axis import Axis
from lightning_recon.preparation.ct.cone.survey import Survey
from lightning_recon.preparation.ct.tilt import AxisLine

SMOOTHING_BINS = 1.5
"""Standard deviation of the blur that keeps single pixels from deciding the match."""
_FIRST_SMOOTHING = 0.01
"""The first match's blur, as a share of the detector's width. It reaches a line that is many bins from the guess."""
_MOST_STEPS, _SETTLED = 8, 0.01
"""Gauss-Newton steps end once the axis moves by less than this many bins."""
_NUDGE = 0.25
"""Bins by which the axis is moved, at the detector's ends, for a derivative."""
_LEAST_REACH = 8
"""Bins that the detector must have on both sides of the axis."""
_PARTS = 4
"""The errors of so many parts of a band count as independent."""


def mirror_line(survey: Survey, cells: np.ndarray, center: float, slope: float) -> AxisLine | None:
    """Return the line near a first guess in which the mean picture is most symmetric, or `None` if none is.

    `cells` are the views' shares of the turn. The guess is a column in the middle row, and columns a row.
    """
    wide = survey.bins * _FIRST_SMOOTHING
    if wide > 2 * SMOOTHING_BINS and (rough := _refined(survey, cells, center, slope, wide)) is not None:
        center, slope = rough.middle.column, rough.slope
    return _refined(survey, cells, center, slope, SMOOTHING_BINS)


def _refined(survey: Survey, cells: np.ndarray, center: float, slope: float, blur: float) -> AxisLine | None:
    """Return the most symmetric line by Gauss-Newton steps from a guess, or `None` if they stray or stall."""
    half = max(survey.rows, survey.bins) / 2
    reach = int(min(center, survey.bins - 1 - center) - abs(slope) * survey.rows / 2 - 2 * blur)
    if reach < _LEAST_REACH:
        return None

    def asymmetry(line: np.ndarray) -> np.ndarray:
        return _asymmetry(survey, cells, line[0], line[1] / half, reach, blur).ravel()

    line = start = np.array([center, slope * half])
    for _ in range(_MOST_STEPS):
        residual = asymmetry(line)
        jacobian = np.stack([asymmetry(line + _NUDGE * unit) - residual for unit in np.eye(2)]) / _NUDGE
        if np.linalg.matrix_rank(jacobian) < 2:
            return None
        solve = np.linalg.pinv(jacobian.T)
        line = line - (step := solve @ residual)
        if np.abs(line - start).max() > reach / 2:
            return None
        if np.abs(step).max() < _SETTLED:
            break
    pulls = np.array_split(solve * (residual - step @ jacobian), _PARTS * len(survey.heights), axis=1)
    errors = np.linalg.norm([pull.sum(axis=1) for pull in pulls], axis=0) + np.abs(step)
    return AxisLine(Axis(float(line[0]), float(errors[0])), float(line[1] / half), float(errors[1] / half))


def _asymmetry(
    survey: Survey, cells: np.ndarray, center: float, slope: float, reach: int, blur: float
) -> np.ndarray:
    """Return `(bands, reach)` differences between the two sides of the axis, without the slope of an uneven beam."""
    from scipy import ndimage  # SciPy is slow to import.

    distances, differences = np.arange(reach) + 0.5, []
    for height, profile in survey.profiles(cells, center, slope).items():
        smooth = ndimage.gaussian_filter1d(profile, blur, mode="nearest")
        crossing = survey.crossing(height, center, slope)
        right, left = (
            ndimage.map_coordinates(smooth, [crossing + side * distances], mode="nearest") for side in (1, -1)
        )
        differences.append(right - left - distances * (distances @ (right - left)) / (distances @ distances))
    return np.stack(differences)
