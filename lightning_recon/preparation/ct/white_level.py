"""The open beam of pictures that a scanner has flat-field corrected itself."""

import numpy as np

from lightning_recon.preparation.ct.air import Air
from lightning_recon.preparation.notes import Notes

_TOLERANCE = 0.02
"""Air this close to the stated white level, relatively, confirms it."""


def confirmed_white_level(stated: float | None, air: Air | None, notes: Notes) -> float | None:
    """Return the level that the file states, unless the air beside the object reads otherwise."""
    if stated is None or stated <= 0 or (air is not None and not np.isclose(air.level, stated, _TOLERANCE)):
        return None
    check = (
        "No air shows beside the object to check it" if air is None else "The air beside the object agrees"
    )
    notes.add(f"The scanner's white level, {stated:.5g}, is taken as the open beam. {check}.")
    return stated
