"""Step: remove the stripes in a sinogram that become rings in the image."""

import numpy as np

from lightning_recon.preparation.ct.sinograms import Sinograms
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes

_NARROWEST_WINDOW = 5
"""Bins in the median filter: enough for a stripe two bins wide."""
_BINS_PER_WINDOW_RADIUS = 128
"""On a wide detector, the filter reaches one bin further to each side for this many bins."""


def remove_rings(sinograms: Sinograms, hints: Hints, notes: Notes) -> Sinograms:
    """Return the sinograms without stripes, if the user asks for that."""
    if not hints.rings:
        return sinograms
    notes.add("Stripes are removed from the sinograms, to suppress rings.")
    return sinograms.mapped(lambda _, sinogram, weights: (remove_stripes(sinogram), weights))


def remove_stripes(sinogram: np.ndarray) -> np.ndarray:
    """Return a `(views, bins)` sinogram without stripes, by the sorting method of Vo et al. (2018).

    Once each column is sorted over the views, a faulty one stands out from its neighbours.
    """
    from scipy import ndimage  # Slow to import.

    order = np.argsort(sinogram, axis=0)
    width = max(_NARROWEST_WINDOW, sinogram.shape[1] // _BINS_PER_WINDOW_RADIUS * 2 + 1)
    smoothed = ndimage.median_filter(np.take_along_axis(sinogram, order, axis=0), (1, width), mode="mirror")
    result = np.empty_like(sinogram)
    np.put_along_axis(result, order, smoothed, axis=0)
    return result
