"""Step: flat-field correction and the logarithm, from counts to sinograms. Each detector row is a slice."""

from collections.abc import Iterator, Sequence

import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.lazy import LazyArray
from lightning_recon.io.limits import require_plausible
from lightning_recon.io.stack import as_single
from lightning_recon.preparation.ct.sinograms import Sinograms, WeightedSinogram
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes

_VALUES_A_BLOCK = 2**24
"""Files are laid out by views, so rows are read in blocks. One of this size takes 64 MB."""


def corrected_sinograms(acquisition: Acquisition, hints: Hints, notes: Notes) -> Sinograms:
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

    def sinograms(numbers: Sequence[int]) -> Iterator[WeightedSinogram]:
        if not isinstance(numbers, range):
            for number in numbers:
                yield from correct(slice(number, number + 1))
            return
        most = max(1, _VALUES_A_BLOCK // (views * bins))
        for first in range(0, len(numbers), most):
            block = numbers[first : first + most]
            yield from correct(slice(block.start, block.stop, block.step))

    dark_count = "no" if darks is None else darks.shape[0]
    notes.add(f"The counts are corrected with {flats.shape[0]} flat and {dark_count} dark fields.")
    return Sinograms(acquisition, (height, views, bins), sinograms, hints.selected(height))
