"""The residual of a volume that is never whole in memory: its slabs' projections add up in a few of the views."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_recon.methods.base import Solution
from lightning_recon.methods.fit.residual import Residual
from lightning_recon.physics.ct.cone.beam import ConeBeam
from lightning_recon.physics.ct.cone_scan import ConeScan, Row, slice_reach, with_rows
from lightning_recon.physics.scan import Scan

_VIEWS = 6


class SummedResidual(Residual):
    """The residual of a direct inverse, from projections that are already known."""

    def __init__(self, scan: Scan, projected: Tensor) -> None:
        super().__init__(scan, Solution(projected.new_empty(0)))
        self.values = scan.data - projected

    @property
    def direct_share(self) -> float:
        return self.share


class SlabCheck:
    """Collects a few views of the measurements and of the slabs, on the detector's `rows`."""

    def __init__(self, scan: ConeScan, rows: range) -> None:
        views, _, bins = scan.operator.data_shape
        self._scan, self._rows = scan, rows
        self._views = np.linspace(0, views, min(views, _VIEWS), endpoint=False).astype(int)
        self._data, self._projected = torch.zeros(2, len(self._views), len(rows), bins)
        self._weights: Tensor | None = None

    def add_row(self, number: int, row: Row) -> None:
        data, weights = row
        self._data[:, number - self._rows.start] = data[self._views]
        if weights is not None:
            self._weights = torch.ones_like(self._data) if self._weights is None else self._weights
            self._weights[:, number - self._rows.start] = weights[self._views]

    def add_slab(self, operator: ConeBeam, rows: range, slab: Tensor) -> Scan:
        """Add the slab's projections, and return its scan in the views that are checked."""
        scan = self._part(operator, rows)
        self._projected[:, self._place(rows)] += scan.operator(slab).cpu()
        return scan

    def residual(self, slices: range) -> SummedResidual | None:
        """Return the residual in the rows whose rays stay within `slices`, all of which were added, if any do."""
        operator = self._scan.cropped
        lowest, highest = slice_reach(operator).T
        inside = np.flatnonzero((lowest >= slices.start - 0.5) & (highest <= slices.stop - 0.5))
        rows = range(
            max(inside.min(initial=self._rows.stop), self._rows.start),
            min(inside.max(initial=-1) + 1, self._rows.stop),
        )
        if not rows:
            return None
        return SummedResidual(
            self._part(with_rows(operator, rows), rows), self._projected[:, self._place(rows)]
        )

    def _part(self, operator: ConeBeam, rows: range) -> Scan:
        weights = None if self._weights is None else self._weights[:, self._place(rows)]
        operator, frame = (
            operator.with_angles(operator.angles[self._views]),
            replace(self._scan.frame, slices=None),
        )
        return Scan(self._data[:, self._place(rows)], operator, self._scan.noise, weights, frame)

    def _place(self, rows: range) -> slice:
        return slice(rows.start - self._rows.start, rows.stop - self._rows.start)
