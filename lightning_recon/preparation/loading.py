"""Opening measurements in any format: a reader describes the file, and preparation builds the scans."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.measurements import read_acquisition
from lightning_recon.io.raw_formats import find_raw_format
from lightning_recon.io.stored.completed import names_completed_data, open_completed
from lightning_recon.io.stored.cone_file import open_cone_scan
from lightning_recon.io.stored.scan_file import open_scan
from lightning_recon.io.stored.versions import SCAN, stored_format
from lightning_recon.physics.ct.transform import Angles
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.stream import ScanStream, SizeCheck
from lightning_recon.preparation.contents import identify_contents
from lightning_recon.preparation.ct.cone.extent import wanted_part
from lightning_recon.preparation.ct.pipeline import prepare_ct
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.non_cartesian.pipeline import is_non_cartesian, prepare_non_cartesian
from lightning_recon.preparation.mri.pairs import join_pairs
from lightning_recon.preparation.mri.pipeline import prepare_mri
from lightning_recon.preparation.mri.stored_scan import prepare_stored_coils
from lightning_recon.preparation.notes import Notes, log_notes

_NO_HINTS = Hints()


def load(
    path: str | Path,
    *,
    angles: str | Angles | None = None,
    size: int | tuple[int, int] | None = None,
    center: float | str | None = None,
    fan: tuple[float, float] | None = None,
    axes: str | None = None,
    key: str | None = None,
    flat: str | Path | None = None,
    dark: str | Path | None = None,
    rings: bool = False,
    holds: str | None = None,
    slices: str | slice | None = None,
    skip: str | Sequence[str] | None = None,
    calibration: str | Path | None = None,
    cone: tuple[float, float] | None = None,
    pixel: float | None = None,
    trajectory: str | Path | np.ndarray | Tensor | None = None,
    frames: int | None = None,
) -> Scan:
    """Read measurements in any format, whole. The keywords say what the file does not.

    Args:
        angles: radians; or text, as on the command line: "START:STOP" or a file, both in degrees.
        size: the image's side or (H, W); by default the bin count.
        center: the detector column of the rotation axis, or "auto".
        fan: distances from the axis to the source and to the detector, in pixels. A bin is one pixel wide.
        axes: the names of the axes, such as "bin,view" or "coil,y,x". They replace those of the file's format.
        key: which array of a file that holds several. "completed" is the completed data of a result file.
        flat: flat fields. With them the input is projections of counts, `(views, rows, bins)`.
        dark: dark fields.
        rings: remove ring artefacts.
        holds: "counts", "transmission", "line-integrals", "kspace" or "images"; by default found from the values.
        slices: only these, as "START:STOP[:STEP]" or a `slice`. The others are not read.
        skip: steps of preparation to leave out, such as "zingers,drift".
        calibration: a separate scan of the centre of k-space with the same axes, for the coil maps.
        cone: a cone beam's distances from the axis to the source and to the detector: in millimetres with `pixel`,
            else in detector pixels.
        pixel: the side of a detector pixel or, for non-Cartesian MRI, of an image pixel, in millimetres.
        trajectory: of non-Cartesian MRI: "golden", "radial", a file or an array, such as `(shots, samples, 2)`.
        frames: bin the shots of non-Cartesian MRI into so many frames.
    """
    hints = Hints(angles, size, center, fan, axes, key, flat, dark, rings, holds, slices, skip, calibration)
    hints = replace(hints, cone=cone, pixel=pixel, trajectory=trajectory, frames=frames)
    scan = open_scans(Path(path), hints).read()
    log_notes(scan)
    return scan


def describes_itself(path: Path) -> bool:
    """Return whether `path` holds measurements together with their geometry."""
    return stored_format(path) == SCAN or find_raw_format(path) is not None


def open_scans(path: Path, hints: Hints = _NO_HINTS, check_size: SizeCheck | None = None) -> ScanStream:
    """Return the scans in a file or folder, to be read a slice at a time.

    The notes are left in each scan's `origin`, for the caller to pass to `log_notes`.
    """
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    if names_completed_data(path, hints.key):
        hints.allow_only(f"{path} describes the geometry of its completed data", "key", "slices")
        return open_completed(path, hints.selected)
    if stored_format(path) == SCAN:
        reason = f"{path} describes its own geometry"
        if (cone := open_cone_scan(path)) is not None:
            hints.allow_only(reason, "slices", "size")
            return wanted_part(cone, hints, check_size)
        hints.allow_only(reason, "slices", "skip", "calibration")
        scans = open_scan(path, select=hints.selected)
        if scans.first.coils:
            return prepare_stored_coils(path, scans, hints)
        hints.allow_only(reason, "slices")
        return scans
    return prepare(read_acquisition(path, hints.key), hints, check_size)


def prepare(
    acquisition: Acquisition, hints: Hints = _NO_HINTS, check_size: SizeCheck | None = None
) -> ScanStream:
    """Work out what an acquisition holds, and run that modality's steps on it."""
    notes = Notes()
    for remark in acquisition.remarks:
        notes.add(remark)
    for warning in acquisition.warnings:
        notes.warn(warning)
    if acquisition.angle_source and hints.angles is None:
        notes.add(f"The angles are read from {acquisition.angle_source}.")
    acquisition = identify_contents(join_pairs(acquisition, hints, notes), hints, notes)
    if acquisition.holds == "images":
        raise InputError(f"{acquisition.path} holds images, not measurements; run `simulate` on it first")
    if acquisition.holds == "kspace" and is_non_cartesian(acquisition, hints):
        return prepare_non_cartesian(acquisition, hints, notes)
    if acquisition.holds == "kspace":
        return prepare_mri(acquisition, hints, notes)
    return prepare_ct(acquisition, hints, notes, check_size)
