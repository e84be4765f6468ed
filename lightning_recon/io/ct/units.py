"""The units in which HDF5 files give angles and lengths."""

from typing import Literal

import h5py
import numpy as np

from lightning_recon.io.containers.hdf5 import text_attribute

_MILLIMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(
        ("um", "\N{MICRO SIGN}m", "\N{GREEK SMALL LETTER MU}m", "micron", "micrometer", "micrometre"), 1e-3
    ),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
    "angstrom": 1e-7,
}
_LARGEST_PIXEL_IN_METRES = 1e-3
"""Without a unit, the standards say metres but most beamlines write micrometres. No pixel is 1 mm wide."""


def _unit(dataset: h5py.Dataset) -> str:
    return text_attribute(dataset, "units") or text_attribute(dataset, "unit")


def angle_unit(dataset: h5py.Dataset) -> Literal["degrees", "radians"] | None:
    """Return the unit that a dataset of angles states."""
    unit = _unit(dataset)
    return "radians" if unit.startswith("rad") else "degrees" if unit.startswith(("deg", "°")) else None


def pixel_millimetres(dataset: object) -> float | None:
    """Return a pixel size in millimetres, or `None` unless this is a dataset of one positive length."""
    if not (isinstance(dataset, h5py.Dataset) and dataset.size == 1 and dataset.dtype.kind in "fiu"):
        return None
    value, unit = float(np.ravel(dataset[()])[0]), _unit(dataset).removesuffix("s")
    if unit == "pixel":
        return None
    usual_unit = "m" if value < _LARGEST_PIXEL_IN_METRES else "um"
    size = value * _MILLIMETRES.get(unit, _MILLIMETRES[usual_unit])
    return size if 0 < size < np.inf else None
