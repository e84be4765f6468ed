"""The steps that also apply to a scan file's multi-coil k-space: its calibration and its whitening."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import torch

from lightning_recon.io.stored.scan_file import open_scan
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.stream import ScanStream
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.calibration import read_calibration
from lightning_recon.preparation.mri.kspace import positions
from lightning_recon.preparation.mri.time_calibration import calibrate_over_time
from lightning_recon.preparation.mri.whitening import NOT_WHITENED, white_covariance
from lightning_recon.preparation.notes import Notes, with_notes


def prepare_stored_coils(path: Path, scans: ScanStream, hints: Hints) -> ScanStream:
    """Return the selected `scans` of a scan file with coils, calibrated and whitened as the hints say."""
    notes, whole = Notes(), open_scan(path)
    names, mask = _leading_names(whole), whole.first.operator.kspace_mask()
    if mask is None:
        hints.refuse(f"{path} is not Cartesian, so its own centre gives the coil maps", "calibration")
    if hints.calibration is not None:
        if len(names) != len(whole.leading_shape):
            hints.refuse(f"{path} has more leading axes than time and slice", "calibration")
        scans = _with_calibration(scans, dict(zip(names, whole.leading_shape, strict=True)), hints, notes)
    if "time" in names and mask is not None:
        scans = calibrate_over_time(scans, hints, notes)
    if hints.skips("whitening"):
        notes.add(NOT_WHITENED)
        first, unwhitened = whole.first, scans
        measured = torch.ones(first.data.shape[1:], dtype=torch.bool) if mask is None else mask
        noise = white_covariance(first.data, measured, first.coil_noise)
        scans = replace(scans, slices=lambda: (replace(one, coil_noise=noise) for one in unwhitened.slices()))
    return with_notes(scans, notes)


def _leading_names(scans: ScanStream) -> list[str]:
    """Return "time" or "slice" for up to two leading axes. A single one is time only if the origin says so."""
    first, count = scans.first, len(scans.leading_shape)
    if count == 1:
        return [
            "time"
            if "frames" in first.origin or first.origin.get("simulated", {}).get("dynamic")
            else "slice"
        ]
    return ["time" if axis == first.time_axis else "slice" for axis in range(count)] if count == 2 else []


def _with_calibration(scans: ScanStream, leading: dict[str, int], hints: Hints, notes: Notes) -> ScanStream:
    read = read_calibration(
        leading | dict(zip(("coil", "y", "x"), scans.first.data.shape, strict=True)), hints, notes
    )
    # A scan file selects along a single leading axis whatever it means.
    axis = "slice" if "slice" in leading else "time"
    selected = hints.selected(leading.get(axis, 1))

    def slices() -> Iterator[Scan]:
        wanted = (position for position in positions(leading) if position.get(axis, 0) in selected)
        for position, scan in zip(wanted, scans.slices(), strict=True):
            yield replace(scan, calibration=read(position))

    return replace(scans, slices=slices)
