"""Angles in degrees, as a range or a text file."""

import math
import re
from pathlib import Path

import numpy as np

from lightning_recon.errors import InputError, reading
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
        start, stop = (_number(part) for part in match.groups())
        if start is None or stop is None or start == stop:
            raise InputError(f"the angles {text!r} are no range; give START:STOP in degrees, such as 0:180")
        degrees = np.linspace(start, stop, views, endpoint=False)
    elif Path(text).is_file():
        degrees = _read(Path(text))
    else:
        raise InputError(f"the angles {text!r} are neither a file nor START:STOP; give one, such as 0:180")
    if len(degrees) > 2 and looks_like_radians(degrees):
        raise InputError(
            f"the angles span only {np.ptp(degrees):.3g} degrees, so they look like radians; give degrees"
        )
    return np.deg2rad(np.fmod(degrees, 720))


def _number(word: str) -> float | None:
    try:
        value = float(word)
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _read(path: Path) -> np.ndarray:
    """Return a file's numbers: one a line, or all in one row. Text before the first number is a header."""
    if path.suffix == ".npy":
        with reading(path, "a list of angles"):
            return np.array(np.load(path, "r", allow_pickle=False).ravel()[:MOST_ANGLES], np.float64)
    text = read_text(path, "a list of angles").replace("\N{MINUS SIGN}", "-")
    lines = [re.sub(r"#.*|[\"'°\ufffd]", "", line).strip().strip(",;") for line in text.splitlines()]
    numbered = [(number, line) for number, line in enumerate(lines, 1) if line]
    while numbered and not re.match(r"[-+]?[.,]?\d", numbered[0][1]):
        numbered.pop(0)
    if not numbered:
        raise InputError(f"{path} holds no numbers; give one angle a line, in degrees")
    angles = []
    for number, line in numbered:
        if len(numbered) > 1:
            words = [line]
        else:  # In a row, commas separate the numbers unless something else does.
            words = re.split(r"\s*,\s*" if ", " in line or not re.search(r"[;\s]", line) else r"[;\s]+", line)
        for word in words:
            if (angle := _number(word.replace(",", "."))) is None:
                raise InputError(
                    f"{path}, line {number}: {word[:30]!r} is not one number; give one angle a line"
                )
            angles.append(angle)
    return np.array(angles)
