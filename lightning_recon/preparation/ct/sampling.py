"""Reading a small, evenly spread part of a CT array, from which to judge the whole."""

import math
from pathlib import Path

import numpy as np

from lightning_recon.io.lazy import LazyArray
from lightning_recon.io.stack import as_single

_PLACES_AN_AXIS = 24
"""Enough views to follow a sinusoid, and few enough pictures to decode in a moment."""


def finite_values(path: Path, values: np.ndarray) -> np.ndarray:
    """Return real values in double precision, with zero in place of NaN and infinity."""
    return np.nan_to_num(as_single(path, values, finite=False).real, posinf=0, neginf=0).astype(np.float64)


def sample_lines(path: Path, data: LazyArray) -> tuple[np.ndarray, list[slice]]:
    """Return whole lines along the last axis, on a grid over the other axes, and that grid's place on each."""
    steps = [math.ceil(length / _PLACES_AN_AXIS) for length in data.shape[:-1]]
    places = [slice(step // 2, None, step) for step in steps]
    return finite_values(path, data[tuple(places)]), places
