"""Step: flat-field correction and the logarithm, from counts or transmission to sinograms. A row is a slice."""

from collections.abc import Callable, Iterator, Sequence
from itertools import repeat

import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.lazy import LazyArray
from lightning_recon.io.stack import as_single
from lightning_recon.preparation.ct.air import Air, find_bright_air
from lightning_recon.preparation.ct.open_beam import OpenBeam, from_air, from_flats
from lightning_recon.preparation.ct.rows import RowReader
from lightning_recon.preparation.ct.sampling import sample_lines
from lightning_recon.preparation.ct.sideways import SEEMS_SIDEWAYS, is_sideways, sample_pictures
from lightning_recon.preparation.ct.sinograms import (
    Sinograms,
    WeightedSinogram,
    sinograms_of,
    stored_sinograms,
)
from lightning_recon.preparation.ct.white_level import confirmed_white_level
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes


def line_integral_rows(acquisition: Acquisition, hints: Hints, notes: Notes) -> Sinograms:
    """Return the sinograms of an acquisition that holds any kind of CT measurements."""
    if acquisition.holds == "line-integrals":
        return stored_sinograms(acquisition, hints)
    return corrected_sinograms(acquisition, hints, notes)


def corrected_sinograms(acquisition: Acquisition, hints: Hints, notes: Notes) -> Sinograms:
    """Return the weighted line integrals of counts or transmission, `(views, rows, bins)` or `(views, bins)`."""
    from lightning_recon.preparation.ct.counts import line_integrals  # SciPy is slow to import.

    data, bins = acquisition.data, acquisition.data.shape[-1]
    readers = [_rows(acquisition, frames) for frames in (data, acquisition.flats, acquisition.darks)]
    air = positions = white = None
    if acquisition.holds == "counts" and acquisition.flats is None:
        lines = sample_lines(acquisition.path, data)[0].reshape(-1, bins)
        white = confirmed_white_level(acquisition.white_level, find_bright_air(lines), notes)
        if white is None:
            air = _noted_air(find_bright_air(lines, are_intensities=True), acquisition, hints, notes)
    elif acquisition.holds == "counts":
        positions = _flat_positions(acquisition, hints, notes)

    def read(numbers: Sequence[int]) -> Iterator[WeightedSinogram]:
        for counts, flats, darks in zip(*(rows(numbers) for rows in readers), strict=True):
            assert counts is not None
            dark = np.zeros(bins, np.float32) if darks is None else np.median(darks, axis=0)
            if flats is not None:
                beam = from_flats(flats, dark, positions, len(counts))
            elif air is not None:
                beam = from_air(counts, dark, air, not hints.skips("drift"))
            else:
                beam = OpenBeam(np.full_like(dark, white or 1), dark)
            yield line_integrals(counts, beam)

    return sinograms_of(acquisition, read, hints)


def _rows(
    acquisition: Acquisition, frames: LazyArray | None
) -> Callable[[Sequence[int]], Iterator[np.ndarray | None]]:
    """Return a function that yields chosen rows of the frames in single precision, or `None` for each."""
    if frames is None:
        return lambda numbers: repeat(None, len(numbers))
    reader = RowReader(frames)

    def read(numbers: Sequence[int]) -> Iterator[np.ndarray]:
        for row in reader(numbers):
            if np.iscomplexobj(row):
                raise InputError(
                    f"{acquisition.path} or its flat or dark fields are complex; give real counts"
                )
            yield as_single(acquisition.path, row, finite=False)  # A NaN is repaired as a dead reading.

    return read


def _noted_air(air: Air | None, acquisition: Acquisition, hints: Hints, notes: Notes) -> Air:
    """Return the air that stands in for flat fields."""
    if air is None:
        if acquisition.data.ndim == 3 and is_sideways(sample_pictures(acquisition.path, acquisition.data)):
            raise InputError(f"no air shows beside the object in {acquisition.path}, and {SEEMS_SIDEWAYS}")
        raise InputError(
            f"{acquisition.path} holds counts but no flat fields, and no air shows beside the object; "
            "give them with --flat"
        )
    drift = "" if hints.skips("drift") or len(air.strips) < 2 else ", following any drift (--skip drift)"
    notes.add(
        f"There are no flat fields (--flat), so the air beside the object, near {air.level:.5g}, is taken as the "
        f"open beam{drift}."
    )
    return air


def _flat_positions(acquisition: Acquisition, hints: Hints, notes: Notes) -> np.ndarray | None:
    """Note the fields that are used, and return when each flat was taken, if the beam's drift is to be followed."""
    flats, darks, positions = acquisition.flats, acquisition.darks, acquisition.flat_positions
    assert flats is not None
    dark_count = "no" if darks is None else darks.shape[0]
    notes.add(f"The counts are corrected with {flats.shape[0]} flat and {dark_count} dark fields.")
    if positions is None or hints.skips("drift") or (times := len(np.unique(positions))) < 2:
        return None
    notes.add(
        f"The flat fields were taken at {times} times, and follow the beam's drift between them (--skip drift)."
    )
    return positions
