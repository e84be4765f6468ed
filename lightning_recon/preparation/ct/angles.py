"""Step: settle each view's angle, from the user or else from the file."""

from dataclasses import replace

import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.ct.angles import looks_like_radians, parse_angles, read_angles
from lightning_recon.preparation.ct.angle_unit import fitting_unit, to_radians, unit_by_span
from lightning_recon.preparation.ct.sinograms import Sinograms
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes

_LEAST_VIEWS_TO_CLOSE, _PIECES = 30, 16
"""A repeated view is looked for from that many views on, in that many pieces of the detector."""


def set_angles(sinograms: Sinograms, hints: Hints, notes: Notes) -> Sinograms:
    """Return the sinograms with one angle a view, in radians."""
    angles = hints.angles
    if angles is None:
        angles = _from_file(sinograms, hints, notes)
    elif file := hints.angle_file:
        angles = _from_values(read_angles(file), None, file.name, sinograms, hints, notes)
    if isinstance(angles, str):
        angles = _from_range(angles, sinograms, hints, notes)
    _require_one_a_view(len(angles), sinograms)
    return replace(sinograms, angles=angles)


def check_numbering(acquisition: Acquisition, hints: Hints, notes: Notes) -> Acquisition:
    """Step: refuse a cone beam's range of angles if a picture is missing, as it would shift the others; else warn."""
    is_range = isinstance(hints.angles, str) and hints.angle_file is None
    if acquisition.missing_file and is_range:
        lack = f"{acquisition.missing_file} is missing from the numbered pictures in {acquisition.path}"
        if hints.cone is not None:
            raise InputError(
                f"the projection {lack}; restore it, or list the others' angles in --angles FILE"
            )
        notes.warn(f"{lack}. If it is a projection, restore it, or list the others' angles in --angles FILE.")
    return acquisition


def _require_one_a_view(count: int, sinograms: Sinograms) -> None:
    if count != (views := sinograms.shape[-2]):
        remedy = "give one angle a view with --angles"
        if count in sinograms.shape:
            remedy = "the count matches another axis, so transpose the array to (..., views, bins)"
        raise InputError(
            f"there are {count} angles, but {sinograms.acquisition.path} has {views} views; {remedy}"
        )


def _from_file(sinograms: Sinograms, hints: Hints, notes: Notes) -> np.ndarray | str:
    """Return the file's angles in radians, or its format's default as text."""
    acquisition = sinograms.acquisition
    angles, default = acquisition.angles, acquisition.default_angles
    if angles is not None and angles.size and np.ptp(angles) != 0:
        return _from_values(angles, acquisition.angle_unit, acquisition.path.name, sinograms, hints, notes)
    lack = "has no angles" if angles is None or not angles.size else "has no angles that differ"
    if default is None:
        raise InputError(
            f"{acquisition.path} {lack}; give them in degrees, such as --angles 0:180, or `simulate` if it is an image"
        )
    notes.warn(f"The file {lack}, so {default} degrees is assumed; --angles changes that.")
    return default


def _from_values(
    values: np.ndarray, unit: str | None, source: str, sinograms: Sinograms, hints: Hints, notes: Notes
) -> np.ndarray:
    """Return radians from stored numbers. Their unit is checked if it is unknown, or degrees of a tiny span."""
    if not np.isfinite(values).all():
        raise InputError(f"the angles in {source} are not finite; give others with --angles")
    values = _without_spare_angles(np.asarray(values, np.float64), sinograms, notes)
    _require_one_a_view(len(values), sinograms)
    if unit is None or (unit == "degrees" and looks_like_radians(values)):
        unit = fitting_unit(values, sinograms, hints)
        notes.add(f"The angles in {source} span {np.ptp(values):.4g}, and are taken as {unit}.")
        if unit != unit_by_span(values):
            notes.add(
                f"The measurements fit {unit} clearly better; --skip angle-unit goes by the span alone."
            )
    return to_radians(values, unit)


def _without_spare_angles(values: np.ndarray, sinograms: Sinograms, notes: Notes) -> np.ndarray:
    """Drop an angle that only closes the turn, or the repeated ones at which flat and dark fields were taken."""
    views = sinograms.shape[-2]
    if len(values) <= views or len(values) in sinograms.shape:
        return values
    spans = np.array([180, 360, np.pi, 2 * np.pi])
    if len(values) == views + 1 and np.isclose(abs(values[-1] - values[0]), spans, rtol=0.1 / views).any():
        notes.add(
            "There is one angle more than there are views. The last only closes the turn, and is left out."
        )
        return values[:-1]
    moved = values[np.append(True, np.diff(values) != 0)]
    if len(moved) == views:
        notes.add(
            f"{len(values) - views} angles repeat the one before, as those of flat fields do, and are left out."
        )
        return moved
    return values


def _from_range(text: str, sinograms: Sinograms, hints: Hints, notes: Notes) -> np.ndarray:
    """Return radians from `START:STOP`. STOP is left out, unless the last view of a full turn repeats the first."""
    views = sinograms.shape[-2]
    angles = parse_angles(text, views)
    if views < _LEAST_VIEWS_TO_CLOSE or hints.skips("closing-view"):
        return angles
    turn = (angles[1] - angles[0]) * views
    if not (np.isclose(abs(turn), 2 * np.pi) and _last_view_repeats_first(sinograms.sample_mean)):
        return angles
    notes.add(
        "The last view repeats the first, so the angles include their end; --skip closing-view turns that off."
    )
    return angles[0] + np.linspace(0, turn, views)


def _last_view_repeats_first(sinogram: np.ndarray) -> bool:
    """Return whether the last view of a full turn is clearly at the first one's angle, and not a step before."""
    # The change over one step, if the last view is at the first one's angle.
    motion = (sinogram[1] + sinogram[2] - sinogram[-2] - sinogram[-3]) / 3
    behind, step = sinogram[0] - sinogram[-1], (sinogram[3] - sinogram[-4]) / 6
    # Each factor comes from other views, so that noise does not bias the products.
    lag, whole = (
        np.array([piece.sum() for piece in np.array_split(one * motion, _PIECES)]) for one in (behind, step)
    )
    if not whole.sum() > 0:
        return False
    steps = lag.sum() / whole.sum()
    error = np.linalg.norm(lag - steps * whole) / whole.sum()
    return bool(abs(steps) < 0.3 and steps + 4 * error < 0.85)  # A last view one step short gives 6/7.
