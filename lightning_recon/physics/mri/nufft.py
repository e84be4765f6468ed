"""Fourier transforms between an image and points off the grid, by finufft (Barnett et al., 2019).

Points are `(count, 2)`, as (y, x) in cycles a pixel. The image is centred on pixel `side // 2`, and nothing is scaled.
"""

from typing import Any

import finufft
import numpy as np

EXACT, ROUGH = 1e-6, 1e-3
"""The relative errors asked of finufft. It runs in double precision: single rounds a large image's phases by 1e-5."""


def to_points(images: np.ndarray, points: np.ndarray, error: float = EXACT) -> np.ndarray:
    """Return the `(..., count)` Fourier sums of `(..., H, W)` images."""
    stack = np.ascontiguousarray(images.reshape(-1, *images.shape[-2:]), np.complex128)
    down, across = _radians(points)
    values = finufft.nufft2d2(down, across, stack, isign=-1, **_options(error))
    return values.reshape(*images.shape[:-2], len(points))


def to_pixels(
    values: np.ndarray, points: np.ndarray, shape: tuple[int, ...], error: float = EXACT
) -> np.ndarray:
    """Return the `(..., *shape)` images of `(..., count)` values. This is the adjoint of `to_points`, to rounding."""
    stack = np.ascontiguousarray(values.reshape(-1, len(points)), np.complex128)
    down, across = _radians(points)
    images = finufft.nufft2d1(down, across, stack, tuple(shape), isign=1, **_options(error))
    return images.reshape(*values.shape[:-1], *shape)


def _radians(points: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(2 * np.pi * points.T, np.float64)


def _options(error: float) -> dict[str, Any]:
    # The small grid is 2.5 times as fast as the usual one. With one thread results repeat, and forking is safe.
    return {"eps": error, "upsampfac": 1.25, "nthreads": 1}
