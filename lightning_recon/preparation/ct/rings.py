"""Step: remove the stripes in a sinogram that become rings in the image, or say that there are some."""

import numpy as np

from lightning_recon.preparation.ct.rows import calibration_slices
from lightning_recon.preparation.ct.sinograms import Sinograms
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes

_SHORTEST_ARC = np.deg2rad(100)
"""Over a shorter arc, parts of the object stay on their columns, and look like stripes."""


def remove_rings(sinograms: Sinograms, hints: Hints, notes: Notes) -> Sinograms:
    """Return the sinograms without stripes if the user asks for that, and else suggest it where they show."""
    from lightning_recon.preparation.ct.stripes import (  # SciPy is slow to import.
        count_stripes,
        remove_stripes,
    )

    if hints.rings:
        notes.add("Stripes are removed from the sinograms, to suppress rings.")
        return sinograms.mapped(lambda _, sinogram, weights: remove_stripes(sinogram, weights))
    if sinograms.angles is not None and np.ptp(np.asarray(sinograms.angles)) < _SHORTEST_ARC:
        return sinograms
    checked = calibration_slices(sinograms.slice_count)
    center = sinograms.axis_column
    if most := max(count_stripes(sinogram, center) for sinogram, _ in sinograms.read(checked)):
        notes.add(f"Stripes run along {most} columns of a sinogram. If the image shows rings, add --rings.")
    return sinograms
