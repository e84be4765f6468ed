"""Step: settle the detector column on which the rotation axis lands."""

from dataclasses import replace

from lightning_recon.errors import InputError
from lightning_recon.preparation.ct.beam import build_beam
from lightning_recon.preparation.ct.sinograms import Sinograms
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes


def set_center(sinograms: Sinograms, hints: Hints, notes: Notes) -> Sinograms:
    """Return the sinograms with the user's column. It is searched for on "auto", and in raw counts."""
    center, bins = hints.center, sinograms.shape[-1]
    if center == "auto" or (center is None and sinograms.acquisition.holds == "counts"):
        from lightning_recon.preparation.ct.axis import find_center  # SciPy is slow to import.

        center = find_center(sinograms.typical(), build_beam(sinograms, hints).geometry)
        notes.add(f"The rotation axis is at column {center:.2f}.")
    if isinstance(center, str) or (center is not None and not 0 <= center <= bins - 1):
        raise InputError(f"center is {center}, off the detector; give auto or a column from 0 to {bins - 1}")
    return replace(sinograms, center=center)
