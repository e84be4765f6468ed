"""Angles as a user gives them: a range, or a file."""

import math
import re
from pathlib import Path

import numpy as np

from lightning_recon.errors import InputError, reading
from lightning_recon.io.ct.angle_table import angles_in_text, beside_index, finite_number
from lightning_recon.io.limits import MOST_ANGLES
from lightning_recon.io.text import read_text

_RANGE = re.compile(r"([-+.\deE]+):([-+.\deE]+)")
_WIDEST_SPAN_IN_RADIANS = 2 * math.pi + 0.01
"""A full turn, and a little for rounding. No scan spans so few degrees."""


def looks_like_radians(angles: np.ndarray) -> bool:
    """Return whether the angles span too little to be degrees."""
    return bool(np.ptp(angles) <= _WIDEST_SPAN_IN_RADIANS)


def parse_angles(text: str, views: int) -> np.ndarray:
    """Return radians from `START:STOP` in degrees, which leaves STOP out, or from a file of any length."""
    if match := _RANGE.fullmatch(text.strip()):
        start, stop = (finite_number(part) for part in match.groups())
        if start is None or stop is None or start == stop:
            raise InputError(f"the angles {text!r} are no range; give START:STOP in degrees, such as 0:180")
        degrees = np.linspace(start, stop, views, endpoint=False)
    elif Path(text).is_file():
        degrees = read_angles(Path(text))
    else:
        raise InputError(f"the angles {text!r} are neither a file nor START:STOP; give one, such as 0:180")
    if len(degrees) > 2 and looks_like_radians(degrees):
        raise InputError(
            f"the angles span only {np.ptp(degrees):.3g} degrees, so they look like radians; give degrees"
        )
    return np.deg2rad(np.fmod(degrees, 720))


def read_angles(path: Path) -> np.ndarray:
    """Return the angles in a text or .npy file, in the file's unit. A table may have an index column."""
    if path.suffix.lower() != ".npy":
        return angles_in_text(path, read_text(path, "a list of angles"))
    with reading(path, "a list of angles"):
        stored = np.load(path, "r", allow_pickle=False)
        if not 0 < stored.size <= MOST_ANGLES or not np.isfinite(stored).all():
            raise InputError(f"{path} is empty, too long or not finite; give one angle a view")
        angles = np.array(stored, np.float64).squeeze()
    return beside_index(path, angles) if angles.shape[1:] == (2,) else angles.ravel()
