"""Radial and spiral trajectories: `(shots, samples, 2)`, as (y, x) in cycles a pixel."""

import numpy as np

GOLDEN_RATIO = (1 + 5**0.5) / 2
GOLDEN_ANGLE = np.pi / GOLDEN_RATIO
"""111.246 degrees (Winkelmann et al., 2007)."""
TRAJECTORIES = ("golden", "radial", "spiral")
_DENSE_RADIUS = 12
"""Cells of the grid within which a spiral's arms leave no gap, for the coil maps."""
_STRAIGHT = 0.05
"""The most that a sample of a spoke may lie off an evenly sampled line, in steps between samples."""


def spokes(angles: np.ndarray, samples: int, centre: int | None = None) -> np.ndarray:
    """Return spokes through the centre. Angle 0 runs to the right, and angles turn towards the image's top.

    Sample `centre`, by default the middle one, is at zero, and the longer side reaches the edge of the band.
    """
    centre = samples // 2 if centre is None else centre
    radii = (np.arange(samples) - centre) / max(samples, 2 * centre, 2 * (samples - 1 - centre))
    return radii[:, None] * np.stack([-np.sin(angles), np.cos(angles)], axis=-1)[:, None]


def spiral(angles: np.ndarray, samples: int, side: int) -> np.ndarray:
    """Return arms from the centre to the band's edge, which start at these angles, for an image of this side.

    Samples are half a cell apart, as on an oversampled readout. If that is too short to leave no gaps, the arms
    move apart outside the centre, in proportion to the distance from it.
    """
    radii = np.linspace(0, side / 2, 16 * side)

    def arm(widening: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the angle and the length of an arm up to each radius, in cells."""
        gaps = 1 + widening * (radii - _DENSE_RADIUS).clip(0)
        turning = 2 * np.pi / (len(angles) * gaps)
        turned, length = (np.cumsum(rate) * radii[1] for rate in (turning, np.hypot(1, radii * turning)))
        return turned - turned[0], length - length[0]

    widenings = (0, *np.geomspace(1e-3, 10, 200))
    turned, length = next(
        (one for one in map(arm, widenings) if one[1][-1] <= samples / 2), arm(widenings[-1])
    )
    places = np.linspace(0, length[-1], samples)
    radius, angle = (
        np.interp(places, length, radii) / side,
        angles[:, None] + np.interp(places, length, turned),
    )
    return np.stack([-radius * np.sin(angle), radius * np.cos(angle)], axis=-1)


def named_trajectory(name: str, shots: int, samples: int, side: int, frame: int = 0) -> np.ndarray:
    """Return one of the `TRAJECTORIES`. Each `frame` is turned so that it fills the gaps of those before it."""
    if name == "golden":
        return spokes(GOLDEN_ANGLE * (frame * shots + np.arange(shots)), samples)
    turns = (np.arange(shots) + frame / GOLDEN_RATIO % 1) / shots
    return spokes(np.pi * turns, samples) if name == "radial" else spiral(2 * np.pi * turns, samples, side)


def readout_steps(trajectory: np.ndarray) -> np.ndarray:
    """Return the distances between neighbouring samples of each shot."""
    return np.linalg.norm(np.diff(trajectory, axis=-2), axis=-1)


def is_radial(trajectory: np.ndarray) -> bool:
    """Return whether all shots are evenly sampled straight lines that pass the centre, or start there."""
    if trajectory.ndim != 3 or trajectory.shape[1] < 3:
        return False
    lines = np.linspace(trajectory[:, 0], trajectory[:, -1], trajectory.shape[1], axis=1)
    step = float(np.median(readout_steps(trajectory)))
    nearest = np.linalg.norm(trajectory, axis=-1).min(axis=1)
    return bool(np.abs(trajectory - lines).max() < _STRAIGHT * step and nearest.max() < 4 * step)
