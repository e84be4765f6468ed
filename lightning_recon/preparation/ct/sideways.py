"""Noticing pictures in which the rotation axis lies horizontally.

As the object turns, its parts move across the axis and not along it. So a picture's sums across the axis stay the
same from view to view, while its sums along the axis change.
"""

import math
from pathlib import Path

import numpy as np

from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.lazy import LazyArray
from lightning_recon.preparation.ct.air import find_bright_air
from lightning_recon.preparation.ct.sampling import finite_values
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes

_MOST_PICTURES, _MOST_ROWS, _LEAST_SIDE = 12, 32, 8
_CLEAR_MOTION_RATIO = 2.5
"""How many times more the sums of rows must change than those of columns. A measured, nearly round sample gives 4."""
_DARKEST = 1e-3
"""Readings are clipped at this share of the brightest, to keep the logarithm finite."""
SEEMS_SIDEWAYS = "the rotation axis seems to lie horizontally in the pictures; try --axes view,bin,row"


def warn_if_sideways(acquisition: Acquisition, hints: Hints, notes: Notes) -> Acquisition:
    """Step: warn if a cone beam's pictures contradict the axes that the user or the file gave."""
    if acquisition.is_cone and is_sideways(sample_pictures(acquisition.path, acquisition.data)):
        notes.warn(f"As it is read, {SEEMS_SIDEWAYS}.")
    return acquisition


def sample_pictures(path: Path, data: LazyArray) -> np.ndarray:
    """Return a few of `(pictures, H, W)`, with some of their rows and all of their columns."""
    pictures, rows = math.ceil(data.shape[0] / _MOST_PICTURES), math.ceil(data.shape[1] / _MOST_ROWS)
    return finite_values(path, data[pictures // 2 :: pictures, rows // 2 :: rows])


def is_sideways(pictures: np.ndarray) -> bool:
    """Return whether the axis clearly runs along the rows of these `(views, H, W)` readings of any kind."""
    if min(pictures.shape) < _LEAST_SIDE:
        return False
    if has_bright_air(pictures) or has_bright_air(pictures.swapaxes(1, 2)):
        pictures = -np.log(pictures.clip(_DARKEST * pictures.max()))
    motion = pictures - pictures.mean(axis=0)
    motion -= motion.mean(axis=(1, 2), keepdims=True)  # The source's flicker.
    row_sums, column_sums = motion.mean(axis=2), motion.mean(axis=1)
    # A product of neighbours leaves out the noise that a detector adds to whole rows.
    across_rows = np.mean(row_sums[:, 1:] * row_sums[:, :-1])
    return bool(across_rows > _CLEAR_MOTION_RATIO**2 * np.mean(column_sums**2) + 1e-12 * np.mean(pictures**2))


def has_bright_air(pictures: np.ndarray) -> bool:
    """Return whether the open beam shows at the left or the right of `(views, H, W)` readings."""
    return find_bright_air(pictures.reshape(-1, pictures.shape[-1])) is not None
