"""Step: settle the detector column on which the rotation axis lands."""

from collections.abc import Callable
from dataclasses import replace

from lightning_recon.errors import InputError
from lightning_recon.preparation.ct.axis import Axis, estimate_axis
from lightning_recon.preparation.ct.beam import build_beam
from lightning_recon.preparation.ct.sinograms import Sinograms
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes

_SIGNIFICANT, _LEAST_OFFSET = 4, 0.2
"""A sinogram's axis leaves the middle only for an estimate that many standard errors, and bins, away."""
_SURE_ERROR = 0.5
"""Bins. An estimate with a larger standard error may blur the image, so the user is told."""
_LARGEST_ERROR = 1 / 32
"""An estimate whose standard error is above this share of the detector is not used."""


def set_center(sinograms: Sinograms, hints: Hints, notes: Notes) -> Sinograms:
    """Return the sinograms with the user's column, or else the one that the measurements show."""
    return settle_center(
        sinograms,
        lambda: estimate_axis(sinograms.sample_mean, build_beam(sinograms, hints).geometry),
        hints,
        notes,
    )


def settle_center(
    sinograms: Sinograms, estimate: Callable[[], Axis | None], hints: Hints, notes: Notes
) -> Sinograms:
    """Return the sinograms with the user's column, or else with the estimate if it is good enough."""
    center, bins = hints.center, sinograms.shape[-1]
    if center is None or center == "auto":
        center = _accepted_column(estimate(), sinograms, hints, notes)
    elif isinstance(center, str) or not 0 <= center <= bins - 1:
        raise InputError(f"center is {center}, off the detector; give auto or a column from 0 to {bins - 1}")
    return replace(sinograms, center=center)


def _accepted_column(axis: Axis | None, sinograms: Sinograms, hints: Hints, notes: Notes) -> float | None:
    """Return the axis's column, or `None` for the middle.

    A scanner's axis is never quite in the middle, so counts take the best estimate. Line integrals have often been
    centred or simulated, so they need evidence against the middle.
    """
    bins = sinograms.shape[-1]
    middle, is_raw = (bins - 1) / 2, sinograms.acquisition.holds == "counts"
    if axis is None and hints.center == "auto":
        raise InputError("the rotation axis cannot be found from these views; give --center COLUMN")
    if axis is not None:
        is_off = abs(axis.column - middle) > max(_LEAST_OFFSET, _SIGNIFICANT * axis.error)
        if hints.center == "auto" or (
            (is_off or is_raw) and axis.error < max(_SURE_ERROR, _LARGEST_ERROR * bins)
        ):
            found = f"The rotation axis is at column {axis.column:.2f}"
            if axis.error < _SURE_ERROR:
                notes.add(f"{found}; --center changes that.")
            else:
                notes.warn(f"{found}, give or take {axis.error:.1f}; --center changes that.")
            return axis.column
        if axis.error < _SURE_ERROR:
            notes.add(f"The measurements agree with a rotation axis in the middle, at column {middle:g}.")
            return None
    (notes.warn if is_raw else notes.add)(
        f"These views do not tell where the rotation axis is, so it stays in the middle, at column {middle:g}; "
        "--center changes that."
    )
    return None
