"""Step: flat-field correction and the logarithm, from counts to sinograms. Each detector row is a slice."""

import math
from collections.abc import Iterator

import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.lazy import LazyArray
from lightning_recon.io.limits import require_plausible
from lightning_recon.io.stack import as_single
from lightning_recon.preparation.ct.sinograms import Sinograms, WeightedSinogram
from lightning_recon.preparation.notes import Notes

_VALUES_A_BLOCK = 2**24
"""Files are laid out by views, so rows are read in blocks. One of this size takes 64 MB."""
_TYPICAL_ROWS = 8
"""How many evenly spaced rows are averaged into the typical sinogram."""


def corrected_sinograms(acquisition: Acquisition, notes: Notes) -> Sinograms:
    """Return the weighted line integrals of counts `(views, rows, bins)`."""
    from lightning_recon.preparation.ct.counts import line_integrals  # SciPy is slow to import.

    path, counts, flats, darks = acquisition.path, acquisition.data, acquisition.flats, acquisition.darks
    if flats is None:
        raise InputError(f"{path} holds counts but no flat fields; give them with --flat")
    views, height, bins = counts.shape
    require_plausible(path, (height, views, bins))

    def read(frames: LazyArray, rows: slice) -> np.ndarray:
        values = as_single(path, frames[:, rows], finite=False)  # A NaN is repaired as a dead reading.
        if np.iscomplexobj(values):
            raise InputError(f"{path} or its flat or dark fields are complex; give real counts")
        return values

    def correct(rows: slice) -> Iterator[WeightedSinogram]:
        # The median over frames drops the bright specks of stray photons.
        flat = np.median(read(flats, rows), axis=0)
        dark = np.zeros_like(flat) if darks is None else np.median(read(darks, rows), axis=0)
        return map(line_integrals, read(counts, rows).swapaxes(0, 1), flat, dark)

    def slices() -> Iterator[WeightedSinogram]:
        step = max(1, _VALUES_A_BLOCK // (views * bins))
        for top in range(0, height, step):
            yield from correct(slice(top, top + step))

    def typical() -> np.ndarray:
        step = math.ceil(height / _TYPICAL_ROWS)
        return np.mean([sinogram for sinogram, _ in correct(slice(step // 2, height, step))], axis=0)

    dark_count = "no" if darks is None else darks.shape[0]
    notes.add(f"The counts are corrected with {flats.shape[0]} flat and {dark_count} dark fields.")
    return Sinograms(acquisition, (height, views, bins), slices, typical)
