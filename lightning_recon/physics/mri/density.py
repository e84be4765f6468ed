"""Density compensation from the trajectory alone (Pipe and Menon, 1999).

Weights are divided, again and again, by their own convolution with a kernel. They are areas of k-space, in cells of
the image's Cartesian grid. Points are `(count, 2)`, in cycles a pixel.
"""

import math

import numpy as np

from lightning_recon.physics.mri.nufft import ROUGH, to_pixels, to_points
from lightning_recon.physics.mri.toeplitz import lag_window

_STEPS, _STEPS_A_WIDTH = 12, 2
"""Pipe and Menon's iterations in `covered_areas`, and those for each kernel width in `with_gaps`."""
_WIDEST = 1 / 12
"""The widest kernel's standard deviation, as a share of the image's side. It bridges the gaps between 8 spokes."""


def covered_areas(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the area that each sample determines, which is at most one cell. Gaps between shots count for none.

    The kernel is a squared sinc, with which gridding is most exact over the field of view (Johnson and Pipe, 2009).
    """
    weights, window = np.ones(len(points)), lag_window(shape) / math.prod(shape)
    for _ in range(_STEPS):
        weights /= _convolved(weights, points, window)
    return weights


def reached_cells(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return which cells of the grid, in FFT order, lie within both the disc and the box around the points."""
    rows, columns = np.fft.fftfreq(shape[0])[:, None], np.fft.fftfreq(shape[1])
    (top, left), (bottom, right) = (
        points.min(axis=0) - 0.5 / max(shape),
        points.max(axis=0) + 0.5 / max(shape),
    )
    reached = np.hypot(rows, columns) <= np.linalg.norm(points, axis=1).max() + 0.5 / max(shape)
    reached &= (rows >= top) & (rows <= bottom) & (columns >= left) & (columns <= right)
    return reached


def with_gaps(areas: np.ndarray, points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return `covered_areas` grown to share out the gaps between shots, which for spokes gives the usual ramp.

    Gaussian kernels double in width, so each closes gaps twice as wide and leaves denser regions as they are.
    """
    reached = reached_cells(points, shape)
    whole, width = np.fft.ifft2(reached, norm="forward"), 1
    while width <= _WIDEST * min(shape) and reached.any():
        down, across = (np.arange(side // width) - side // width // 2 for side in shape)
        window = np.exp(
            -2 * (np.pi * width) ** 2 * ((down[:, None] / shape[0]) ** 2 + (across / shape[1]) ** 2)
        )
        # Near the rim even an evenly filled k-space gives less than 1.
        wanted = np.abs(to_points(whole[np.ix_(down, across)] * window, points, ROUGH))
        for _ in range(_STEPS_A_WIDTH):
            areas = areas * wanted / _convolved(areas, points, window)
        width *= 2
    return areas


def _convolved(weights: np.ndarray, points: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Return the weights' convolution with the Fourier transform of `window`, at their own points."""
    return np.abs(to_points(to_pixels(weights, points, window.shape, ROUGH) * window, points, ROUGH))
