"""Step: calibrate interleaved frames, which have no calibration lines, on their mean over time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from lightning_recon.physics.mri.espirit import calibration_region
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.stream import ScanStream
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.calibration import resized
from lightning_recon.preparation.notes import Notes

_CENTRE = 50
"""Samples a side that are kept of each slice's mean. Coil maps use no more."""


def calibrate_over_time(scans: ScanStream, hints: Hints, notes: Notes) -> ScanStream:
    """Return frames whose calibration scan is their slice's mean over time (Kellman et al., 2001), if they need one."""
    first, leading = scans.first, scans.leading_shape
    if not first.coils or first.calibration is not None or hints.skips("time-calibration"):
        return scans
    if calibration_region(_mask(first)) is not None:
        return scans
    shape = tuple(first.data.shape[-2:])
    centre = tuple(min(side, _CENTRE) for side in shape)

    def by_slice() -> Iterator[tuple[tuple[int, ...], Scan]]:
        for place, scan in zip(np.ndindex(leading), scans.slices(), strict=True):
            yield place[: first.time_axis] + place[first.time_axis + 1 :], scan

    sums: dict[tuple[int, ...], Tensor] = {}
    counts: dict[tuple[int, ...], Tensor] = {}
    for number, scan in by_slice():
        sums[number] = sums.get(number, 0) + resized(scan.data, centre)
        counts[number] = counts.get(number, 0) + resized(
            _mask(scan) * scan.data.any().to(torch.int32), centre
        )
    if all(calibration_region(count > 0) is None for count in counts.values()):
        return scans
    notes.add(
        "The frames have no calibration lines, so coil maps come from their mean (--skip time-calibration)."
    )

    def slices() -> Iterator[Scan]:
        for number, scan in by_slice():
            yield replace(scan, calibration=resized(sums[number] / counts[number].clamp(min=1), shape))

    return ScanStream(leading, slices)


def _mask(scan: Scan) -> Tensor:
    return cast(Tensor, scan.operator.kspace_mask())
