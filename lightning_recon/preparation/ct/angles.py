"""Step: settle each view's angle, from the user or else from the file."""

from dataclasses import replace

import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.ct.angles import looks_like_radians, parse_angles
from lightning_recon.preparation.ct.sinograms import Sinograms
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes


def set_angles(sinograms: Sinograms, hints: Hints, notes: Notes) -> Sinograms:
    """Return the sinograms with one angle a view, in radians."""
    acquisition, views = sinograms.acquisition, sinograms.shape[-2]
    angles = _from_file(acquisition, notes) if hints.angles is None else hints.angles
    radians = parse_angles(angles, views) if isinstance(angles, str) else angles
    if len(radians) != views:
        remedy = "give one angle a view"
        if len(radians) in sinograms.shape:
            remedy = "the count matches another axis, so transpose the array to (..., views, bins)"
        raise InputError(
            f"there are {len(radians)} angles, but {acquisition.path} has {views} views; {remedy}"
        )
    return replace(sinograms, angles=radians)


def _from_file(acquisition: Acquisition, notes: Notes) -> np.ndarray | str:
    """Return the file's angles in radians, or its format's default as text."""
    angles, default = acquisition.angles, acquisition.default_angles
    if angles is None:
        if default is None:
            raise InputError(
                f"{acquisition.path} has no angles; give them in degrees, such as --angles 0:180, or "
                "`simulate` if it is an image"
            )
        notes.warn(f"The file has no angles, so {default} degrees is assumed; --angles changes that.")
        return default
    if not (angles.size and np.isfinite(angles).all()):
        raise InputError(f"the angles in {acquisition.path} are empty or not finite; give --angles")
    unit = acquisition.angle_unit
    if unit != "radians" and looks_like_radians(angles):  # Even if the file says degrees.
        notes.add(f"The file's angles span only {np.ptp(angles):.3g}, so they are taken as radians.")
        unit = "radians"
    elif unit is None:
        notes.add("The file's angles have no unit, and are taken as degrees.")
    return np.fmod(angles if unit == "radians" else np.deg2rad(angles), 4 * np.pi)
