"""The report on a volume that is reconstructed as a whole or in slabs: three planes through a few points."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_recon.evaluation.report import Report, describe_residual, packed, thinned_history
from lightning_recon.io.output import Output
from lightning_recon.io.stack import Stack
from lightning_recon.methods.analytic.direct import Fbp, direct_image
from lightning_recon.methods.base import Solution
from lightning_recon.methods.run import Run
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.stream import ScanStream

_POSITIONS = 7
"""An odd number, so that the page opens on the middle of the volume."""


class VolumeReport(Report):
    """Keeps, for each position of the page's slider, a slice and the two upright planes."""

    def __init__(self, scans: ScanStream, reference: Stack | None) -> None:
        super().__init__(scans, reference)
        self.count = scans.image_shape[0]
        self._places = [
            (2 * np.arange(_POSITIONS) + 1) * side // (2 * _POSITIONS) for side in scans.image_shape
        ]
        self._planes: dict[str, dict[int, Tensor]] = defaultdict(dict)
        self._lines: dict[str, list[Tensor]] = defaultdict(list)
        self._history: dict[str, list[float]] = {}
        self._done = 0

    def output(self, job: Run) -> Output:
        self._job = job
        return super().output(job)

    def watch(self, index: int, scan: Scan, solution: Solution) -> None:
        """Take the next slab, which may be the whole volume."""
        volumes = {"result": scan.frame.show(solution.image).cpu()}
        if not isinstance(self._job.method, Fbp):
            volumes["direct"] = scan.frame.show(direct_image(scan)).cpu()
        if solution.uncertainty is not None:
            volumes["uncertainty"] = scan.frame.show_difference(solution.uncertainty).cpu()
        for place in range(len(volumes["result"])):
            pictures = {name: volume[place] for name, volume in volumes.items()}
            for name, picture in (pictures | self._scored(pictures["result"])).items():
                if self._done in self._places[0]:
                    self._planes[name][self._done] = picture.clone()
                self._lines[f"{name} xz"].append(picture[self._places[1]])
                self._lines[f"{name} yz"].append(picture.T[self._places[2]])
            self._done += 1
        self._history, self._views = thinned_history(solution), scan.data

    def _shown_slices(self) -> list[dict[str, Any]]:
        upright = {name: torch.stack(lines, dim=1) for name, lines in self._lines.items()}
        residual, slices = self._job.residuals.get(0), []
        views = (
            {"data": self._views}
            if residual is None
            else {"data": residual.data, "residual": residual.values}
        )
        details = [] if residual is None else describe_residual(residual, "volume")
        for position, (z, y, x) in enumerate(np.transpose(self._places).tolist()):
            pictures = {name: planes[z] for name, planes in self._planes.items()}
            pictures |= {name: planes[position] for name, planes in upright.items()}
            pictures |= {name: one[position * len(one) // _POSITIONS] for name, one in views.items()}
            slices.append(
                {
                    "index": z,
                    "pictures": {name: packed(picture) for name, picture in pictures.items()},
                    "details": [*details, f"The planes cross at slice {z}, row {y} and column {x}, from 0."],
                    "history": self._history,
                }
            )
        return slices


def make_report(scans: ScanStream, reference: Stack | None) -> Report:
    """Return the report that suits the scans."""
    is_volume = len(scans.header.operator.image_shape) == 3 and not scans.leading_shape
    return (VolumeReport if is_volume else Report)(scans, reference)
