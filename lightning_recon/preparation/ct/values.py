"""Step: tell counts, transmission and line integrals apart."""

from dataclasses import replace

import numpy as np

from lightning_recon.io.acquisition import Acquisition, Contents
from lightning_recon.io.lazy import LazyArray
from lightning_recon.preparation.ct.air import end_strips, find_bright_air
from lightning_recon.preparation.ct.sampling import finite_values, sample_lines
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes

_UNIT_TOLERANCE = 0.02
"""Air this close to 1 shows that the flat field has been divided out. Otherwise air is the better flat field."""
_HIGHEST_TRANSMISSION = 1.5
"""The most that transmission reads, with noise and a drifting beam."""
_HIGHEST_NORMALISED, _LOWEST_RAW_FLAT = 15, 200
"""Neither transmission nor a line integral exceeds the first, and an open beam gives more counts than the second."""
_DARK_ENDS = 0.1
"""No intensity is below this share of the highest column at both ends of the detector."""


def identify_values(acquisition: Acquisition, hints: Hints, notes: Notes) -> Acquisition:
    """Return the acquisition with `holds` set.

    A format's claim to hold counts is checked against the values, as users store normalised data in it too.
    """
    if hints.holds is not None or acquisition.holds not in (None, "counts"):
        return acquisition
    if hints.flat is not None:
        return replace(acquisition, holds="counts")
    path, flats = acquisition.path, acquisition.flats
    lines = sample_lines(path, acquisition.data)[0].reshape(-1, acquisition.data.shape[-1])
    is_whole, level = bool((lines == lines.round()).all()), _flat_level(acquisition, flats)
    is_normalised = not is_whole and np.quantile(lines, 0.99) < _HIGHEST_NORMALISED
    if flats is not None and level == 0:
        notes.warn("The file's flat fields are empty, and are not used.")
    elif flats is not None:
        if not (is_normalised and (level > _LOWEST_RAW_FLAT or (level == 1 and _has_dark_ends(lines)))):
            return replace(acquisition, holds="counts")
        notes.add("The values are already normalised, so the file's flat and dark fields are not used.")
    holds = _from_cone_pictures(lines, is_whole, notes) if acquisition.is_cone else None
    holds = holds or _from_values(lines, acquisition.holds == "counts", is_normalised, notes)
    keeps_darks = holds == "counts" and not is_normalised
    return replace(acquisition, holds=holds, flats=None, darks=acquisition.darks if keeps_darks else None)


def _flat_level(acquisition: Acquisition, flats: LazyArray | None) -> float:
    """Return the mean reading of the flat fields, or 0 if there are none."""
    return 0.0 if flats is None else float(finite_values(acquisition.path, flats[flats.shape[0] // 2]).mean())


def _has_dark_ends(lines: np.ndarray) -> bool:
    profile = lines.mean(axis=0)
    return all(profile[strip].mean() < _DARK_ENDS * profile.max() for strip in end_strips(len(profile)))


def _from_cone_pictures(lines: np.ndarray, is_whole: bool, notes: Notes) -> Contents | None:
    """Return the kind of intensities that a cone beam's pictures hold, where the sample hides the air at an end."""
    if find_bright_air(lines) is not None or _has_dark_ends(lines):
        return None
    if is_whole:
        notes.add("The pictures hold whole numbers, so they are taken as counts; --holds changes that.")
        return "counts"
    air = find_bright_air(lines, are_intensities=True)
    if air is None or abs(air.level - 1) >= _UNIT_TOLERANCE:
        return None
    notes.add(
        "One end of the detector reads 1, so the values are taken as transmission; --holds changes that."
    )
    return "transmission"


def _from_values(lines: np.ndarray, expects_counts: bool, is_normalised: bool, notes: Notes) -> Contents:
    """Return what `(lines, bins)` readings without flat fields are, and note why."""
    if (air := find_bright_air(lines)) is not None:
        holds: Contents = "transmission" if abs(air.level - 1) < _UNIT_TOLERANCE else "counts"
        notes.add(
            f"The air is brighter than the object, so the values are taken as {holds}; --holds changes that."
        )
        return holds
    profile = lines.mean(axis=0)
    ends = min(profile[strip].mean() for strip in end_strips(len(profile)))
    is_shadow = profile.min() > 0 and ends > np.median(profile)
    if expects_counts and not is_normalised and not _has_dark_ends(lines):
        return "counts"
    if expects_counts and is_shadow and np.quantile(lines, 0.99) < _HIGHEST_TRANSMISSION:
        notes.add("The values lie between 0 and 1, so they are taken as transmission; --holds changes that.")
        return "transmission"
    if is_shadow:
        notes.warn(
            "The values are taken as line integrals, but are highest at the detector's ends. If the logarithm has "
            "not been taken, give --holds transmission, or --flat for counts."
        )
    else:
        notes.add("The values are taken as line integrals; --holds changes that.")
    return "line-integrals"
