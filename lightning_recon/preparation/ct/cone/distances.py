"""Step: take the detector's pixel and a cone beam's distances from the user."""

import math
from dataclasses import replace

from lightning_recon.errors import InputError, require_positive
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes

_CLEARANCE = 2
"""Voxels between the source and the volume's corners, as the operator asks."""


def set_distances(acquisition: Acquisition, hints: Hints, notes: Notes) -> Acquisition:
    """Return the acquisition with `--pixel` and `--cone`. If no pixel size is known, distances stay in pixels."""
    require_positive("--pixel", hints.pixel)
    if hints.pixel is not None:
        acquisition = replace(acquisition, bin_width=float(hints.pixel))
    if hints.cone is not None:
        hints.refuse("--cone makes the beam a cone", "fan")
        if acquisition.data.ndim != 3:
            raise InputError(
                f"{acquisition.path} is one sinogram, and --cone needs pictures; give --fan instead"
            )
        source, detector = _two_distances(hints.cone)
        unit = 1.0 if hints.pixel else acquisition.bin_width or 1.0
        acquisition = replace(acquisition, is_cone=True, distances=(source * unit, detector * unit))
    if acquisition.is_cone:
        _require_source_outside(acquisition, hints)
    return acquisition


def _two_distances(given: tuple[float, float]) -> tuple[float, float]:
    try:
        source, detector = map(float, given.split(",") if isinstance(given, str) else given)
    except (TypeError, ValueError):
        source = detector = math.nan
    if not (0 < source < math.inf and 0 <= detector < math.inf):
        raise InputError(
            f"--cone is {given}; give the distances from the axis to the source and the detector, such as 300,150"
        )
    return source, detector


def _require_source_outside(acquisition: Acquisition, hints: Hints) -> None:
    assert acquisition.distances is not None
    (source, detector), pixel = acquisition.distances, acquisition.bin_width or 1.0
    corner = (acquisition.data.shape[-1] / math.sqrt(2) + _CLEARANCE) * pixel * source / (source + detector)
    if source < corner:
        unit = "pixels" if acquisition.bin_width is None else "mm"
        remedy = "--cone is in mm with --pixel, and in pixels without it"
        raise InputError(
            f"the source lies inside the volume: it is {source:.4g} {unit} from the axis, and the corners "
            f"{corner:.4g}; check the distances and the pixel size"
            + (f" in {acquisition.path}" if hints.cone is None else f" ({remedy})")
        )
