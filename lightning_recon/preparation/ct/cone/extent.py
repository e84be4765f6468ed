"""Step: apply `--size` and `--slices` to a cone-beam scan from any source."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io.limits import require_plausible
from lightning_recon.physics.ct.cone_scan import ConeScan
from lightning_recon.physics.stream import ScanStream, SizeCheck
from lightning_recon.preparation.hints import Hints


def wanted_part(scan: ConeScan, hints: Hints, check_size: SizeCheck | None = None) -> ScanStream:
    """Return the stream of the volume that the user asks for. `--slices` counts those of the resized volume."""
    if hints.size is not None:
        if np.shape(hints.size) not in ((), (2,)):
            raise InputError(
                f"--size is {hints.size}; give a slice's side or (H, W), which the depth follows"
            )
        height, width = map(int, np.broadcast_to(hints.size, 2))
        require_plausible(Path("--size"), (height, width))
        before, scan = scan, scan.resized(height, width)
        if (scale := scan.operator.geometry.fan.pixel_size / before.operator.geometry.fan.pixel_size) > 1:
            note = f"The volume shows the whole field in voxels {scale:.3g} times as wide, as --size asks."
            scan = replace(scan, origin=scan.origin | {"notes": [*scan.origin.get("notes", ()), note]})
    scan = scan.selected(hints.selected(len(scan.slices)))
    if check_size:
        check_size(scan)
    return scan.stream()
