"""What the CPU kernels are given: aligned memory, shares of the work, and the geometry as plain numbers."""

import math

import numpy as np

from lightning_recon.physics.ct.geometry import Geometry

CACHE_LINE = 64
"""In bytes. The widest vector is as long, so no aligned vector straddles two lines."""


def zeros(*shape: int, dtype: type = np.float32) -> np.ndarray:
    """Return zeros that start on a cache line. Every buffer that kernels reach by pointer comes from here."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % CACHE_LINE :][:size].view(dtype).reshape(shape)


def spans(total: int, step: int) -> list[slice]:
    """Return slices of at most `step` that cover `range(total)`."""
    return [slice(first, min(first + step, total)) for first in range(0, total, step)]


def beam(g: Geometry) -> tuple[float, float, float, float, float]:
    """Return the spacing, center, curvature, shift and pixel size."""
    return float(g.spacing), float(g.center), float(g.curvature), float(g.shift), float(g.pixel_size)


def waves(angles: np.ndarray) -> np.ndarray:
    """Return each view's cosine and sine, `(views, 2)`."""
    return np.column_stack([np.cos(angles), np.sin(angles)])
