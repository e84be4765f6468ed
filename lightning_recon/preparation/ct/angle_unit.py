"""Telling degrees from radians by which of them fits the measurements."""

from dataclasses import replace

import numpy as np

from lightning_recon.io.ct.angles import looks_like_radians
from lightning_recon.preparation.ct.axis import estimate_axis
from lightning_recon.preparation.ct.beam import build_beam
from lightning_recon.preparation.ct.coarse_fit import Misfit, coarse_misfit, roomy_side
from lightning_recon.preparation.ct.sinograms import Sinograms
from lightning_recon.preparation.hints import Hints

_CLEARLY_BETTER = 0.7
"""The less likely unit wins only if its held-out misfit is below this share of the other's."""
_LEAST_VIEWS = 12
"""Of fewer views only one is held out, which either unit may predict by chance."""
_LEAST_MISFIT = 0.004
"""A coarse fit in the right geometry leaves about this much, so smaller misfits say nothing."""


def to_radians(values: np.ndarray, unit: str) -> np.ndarray:
    """Return angles in radians, within two turns of zero."""
    return np.fmod(values, 4 * np.pi) if unit == "radians" else np.deg2rad(np.fmod(values, 720))


def unit_by_span(values: np.ndarray) -> str:
    """Return "radians" for angles that span too little to be degrees, else "degrees"."""
    return "radians" if looks_like_radians(values) else "degrees"


def fitting_unit(values: np.ndarray, sinograms: Sinograms, hints: Hints) -> str:
    """Return "degrees" or "radians": the one that the angles' span suggests, unless the other clearly fits better."""
    likely = unit_by_span(values)
    other = "degrees" if likely == "radians" else "radians"
    if hints.skips("angle-unit") or len(values) < _LEAST_VIEWS:
        return likely

    def misfit(unit: str) -> Misfit:
        geometry = build_beam(replace(sinograms, angles=to_radians(values, unit)), hints).geometry
        axis = estimate_axis(sinograms.sample_mean, geometry)
        centers = {geometry.center} if axis is None else {geometry.center, axis.column}
        side = roomy_side(geometry)
        trials = (replace(geometry, image_shape=(side, side), center=center) for center in centers)
        return min(coarse_misfit(sinograms.sample_mean, trial) for trial in trials)

    usual = misfit(likely)
    if usual.held_out < _LEAST_MISFIT:
        return likely
    # Views that are spread wider fit noise better, and predict it worse. So a winner must do well at both.
    rival = misfit(other)
    wins = rival.held_out < _CLEARLY_BETTER * usual.held_out and rival.fitted < usual.fitted + _LEAST_MISFIT
    return other if wins else likely
