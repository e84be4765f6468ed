"""Step: settle a cone beam's direction of turn, its axis and the axis's tilt."""

import math
from dataclasses import replace

import numpy as np

from lightning_recon.preparation.ct.beam import build_beam
from lightning_recon.preparation.ct.center import settle_center
from lightning_recon.preparation.ct.cone.alignment import Alignment
from lightning_recon.preparation.ct.cone.survey import Survey
from lightning_recon.preparation.ct.sinograms import Sinograms
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes

_CLEAR_MISFIT_RATIO = 1.08
"""One direction is taken if the other leaves this many times its misfit, on average over the bands."""
_LEAST_MISFIT = 0.002
"""Added to each misfit, since a coarse fit leaves about this much of any band."""
_LEAST_VIEWS = 12
"""Fewer views fit both directions."""


def align(sinograms: Sinograms, thinned: Sinograms, hints: Hints, notes: Notes) -> Sinograms:
    """Return the sinograms with the sign of their angles, their `center` and their `tilt`.

    All three are estimated from `thinned`, the same scan with fewer views.
    """
    survey, fan = Survey(thinned), build_beam(thinned, hints).geometry
    found = Alignment.find(survey, fan, not hints.skips("tilt"))
    if not hints.skips("direction"):
        other = found.reversed(survey, not hints.skips("tilt"))
        if _turns_backwards(found, other, notes):
            found, sinograms = other, replace(sinograms, angles=0 - np.asarray(sinograms.angles))
    sinograms = settle_center(sinograms, lambda: found.axis, hints, notes)
    if not found.slope:
        if not hints.skips("tilt"):
            notes.add("The measurements show no tilt of the axis.")
        return sinograms
    middle = fan.center if sinograms.center is None else sinograms.center
    top, bottom = middle + found.slope * (survey.rows - 1) * np.array([-0.5, 0.5])
    notes.add(
        f"The axis is tilted by {math.degrees(math.atan(found.slope)):.2f} degrees, from column {top:.2f} in the first "
        f"row to {bottom:.2f} in the last; --skip tilt turns that off."
    )
    return replace(sinograms, tilt=math.atan(found.slope))


def _turns_backwards(given: Alignment, opposite: Alignment, notes: Notes) -> bool:
    """Return whether the negated angles fit clearly better. A wrong sign mirrors the volume, and blurs it."""
    ratio = 1.0
    if len(given.fan.angles) >= _LEAST_VIEWS:
        forwards, backwards = given.misfits(), opposite.misfits()
        both = forwards.keys() & backwards.keys()
        ratio = math.exp(
            np.mean(
                [math.log((forwards[row] + _LEAST_MISFIT) / (backwards[row] + _LEAST_MISFIT)) for row in both]
                or 0
            )
        )
    if ratio > _CLEAR_MISFIT_RATIO:
        notes.add(
            "The measurements fit the opposite direction of turn clearly better, so the angles are negated; "
            "--skip direction turns that off."
        )
    elif ratio < 1 / _CLEAR_MISFIT_RATIO:
        notes.add("The measurements agree with the angles' direction of turn.")
    else:
        notes.add(
            "These views do not tell the direction of turn, so the angles keep their sign. If the volume is "
            "mirrored, negate them."
        )
    return ratio > _CLEAR_MISFIT_RATIO
