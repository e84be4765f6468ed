"""Finding the air beside the object, which is brightest in counts and near zero in line integrals."""

from dataclasses import dataclass

import numpy as np

_STRIP_SHARE, _NARROWEST_STRIP = 1 / 32, 2
"""The share of the detector, and the fewest bins, at each end in which to look for air."""
_LEVEL_TOLERANCE = 0.15
"""Air lies this close to the brightest column, as a share of the contrast. An uneven beam needs that much."""
_STEEPEST_AIR = 0.6
"""Air's slope, in contrasts per half detector. The line integrals of a pipe wider than the detector are also
highest at the ends, but there they slope by 2 or more."""
_PLATEAU = 0.03
"""Columns within this share of the contrast are on one level."""
_NEAR_ZERO = 0.05
"""An end of the detector below this share of the highest column is the air of line integrals."""
_SIGNIFICANCE = 6
"""Standard errors by which the darkest column must lie below the brightest, for there to be an object."""
_GAUSSIAN_MEDIAN_STEP = 0.954
"""The median size of the difference of two unit Gaussian samples."""


@dataclass(frozen=True)
class Air:
    """Where the open beam reaches the detector in every view.

    Attributes:
        strips: the bins at one or both ends of the detector.
        level: their usual reading.
    """

    strips: tuple[slice, ...]
    level: float


def end_strips(bins: int) -> tuple[slice, slice]:
    """Return the bins at the two ends of the detector."""
    width = max(_NARROWEST_STRIP, int(bins * _STRIP_SHARE))
    return slice(0, width), slice(max(0, bins - width), bins)


def noise_level(values: np.ndarray, weights: np.ndarray | None = None) -> float:
    """Return the noise's standard deviation at weight 1, from the steps between neighbours along the last axis."""
    steps = np.abs(np.diff(values)) * (1 if weights is None else np.sqrt(weights[..., 1:]))
    return float(np.median(steps)) / _GAUSSIAN_MEDIAN_STEP


def find_bright_air(lines: np.ndarray, are_intensities: bool = False) -> Air | None:
    """Return the air in `(lines, bins)` readings across the detector, if it is bright and the object dark.

    Unless they are known to be intensities, readings that might as well be line integrals have none.
    """
    if lines.shape[1] < 4 * _NARROWEST_STRIP:
        return None
    profile, strips = lines.mean(axis=0), end_strips(lines.shape[1])
    # Columns differ by chance through their own gains too, which averaging over lines does not reduce.
    error = max(noise_level(lines) / np.sqrt(len(lines)), noise_level(np.diff(profile)) / np.sqrt(3))
    # A median of three keeps a hot or dead column from setting the range.
    profile = np.pad(np.median([profile[:-2], profile[1:-1], profile[2:]], axis=0), 1, "edge")
    top, bottom = profile.max(), profile.min()
    contrast, levels = top - bottom, [float(np.median(profile[strip])) for strip in strips]
    if contrast <= _SIGNIFICANCE * error:
        return None
    if not are_intensities and (bottom < 0 or min(levels) <= _NEAR_ZERO * top):
        return None

    margin, width = _LEVEL_TOLERANCE * contrast + _SIGNIFICANCE / 2 * error, strips[0].stop
    # How much each end rises outwards. The outermost column is only a copy of its neighbour.
    halves = [np.array_split(inwards[1 : width + 1], 2) for inwards in (profile, profile[::-1])]
    rises = [outer.mean() - inner.mean() for outer, inner in halves]
    steepest = _STEEPEST_AIR * contrast * width / len(profile)
    if min(rises) > steepest and np.mean(rises) > steepest + 1.5 * error:
        return None
    bright = [
        strip
        for strip, level, rise in zip(strips, levels, rises, strict=True)
        if level > top - margin and abs(rise) < steepest + 3 * error
    ]
    if not are_intensities and len(bright) == 1 and min(levels) < bottom + margin:
        # The object covers one end, and either might be the air. An object's outline is steepest beside the air.
        halfway = np.mean(profile > (top + bottom) / 2)
        plateau = np.mean(profile > top - _PLATEAU * contrast - 2 * error)
        floor = np.mean(profile < bottom + _PLATEAU * contrast + 2 * error)
        if halfway - plateau > 1 - halfway - floor:
            return None
    if not bright:
        return None
    return Air(tuple(bright), float(np.median(np.concatenate([lines[:, strip] for strip in bright], axis=1))))


def as_attenuation(lines: np.ndarray) -> np.ndarray:
    """Return `(lines, bins)` readings of any kind as rough line integrals, to judge their layout by."""
    air = find_bright_air(lines)
    if air is None or air.level <= 0:
        return lines
    return -np.log((lines / air.level).clip(_NEAR_ZERO**2))
