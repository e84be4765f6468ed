"""FDK a slab of slices at a time, so that neither the volume nor its projections need fit in memory."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch

from lightning_recon.errors import InputError
from lightning_recon.methods.analytic.direct import Fbp
from lightning_recon.methods.base import Method, Solution, frozen
from lightning_recon.methods.fit.cone import judge_cone
from lightning_recon.methods.fit.residual import Residual
from lightning_recon.methods.fit.slabs import SlabCheck
from lightning_recon.methods.memory_check import require_cone_memory, require_memory
from lightning_recon.methods.row_spool import row_spool
from lightning_recon.methods.run import Progress, Run, Solver
from lightning_recon.methods.table import require_usable
from lightning_recon.physics.ct.cone.beam import ConeBeam
from lightning_recon.physics.ct.cone_scan import ConeScan
from lightning_recon.physics.fit import Fit
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.stream import ScanStream, SizeCheck
from lightning_recon.pretrained.library import Library

SLAB_BYTES = 2**29
"""The most bytes of a slab, and of the rows kept in memory for it. Thinner slabs filter shared rows more often."""
_FAR_APART = 8
"""With a larger step between the wanted slices, each is a slab of its own."""


def start_run(
    method: Method,
    scans: ScanStream,
    library: Library,
    device: torch.device,
    progress: Progress | None = None,
    solver: Solver | None = None,
    uncertainty: bool = False,
) -> Run:
    """Return the run that suits the scans: in slabs for a cone beam's FDK, else a slice or a volume at a time."""
    kind = SlabRun if scans.cone is not None and isinstance(method, Fbp) else Run
    return kind(method, scans, library, device, progress, solver, uncertainty)


def size_check(method: Method, library: Library, device: torch.device) -> SizeCheck:
    """Return the check that refuses a scan which the method's run cannot hold in memory."""
    method = method.resolve(library)

    def check(scan: Operator | ConeScan) -> None:
        if not isinstance(scan, ConeScan):
            require_memory(method, device, scan)
        elif not isinstance(method, Fbp):
            require_usable(method, scan.operator)
            require_cone_memory(method, device, scan)

    return check


class SlabRun(Run):
    """Iterating yields each slab, with its scan in a few of the views. Each detector row is read once."""

    method: Fbp

    def _require_suitable(self) -> dict[str, str]:
        if self.library.given_role and not self.library.optional:
            raise InputError(f"{self.name} uses no network; leave out the weights, or change the method")
        return {}

    @property
    def _cone(self) -> ConeScan:
        assert self.scans.cone is not None
        return self.scans.cone

    def _slabs(self) -> list[tuple[range, ConeBeam, range]]:
        """Return each slab's wanted slices, its operator and its detector rows."""
        wanted, whole = self._cone.slices, self._cone.cropped
        most = max(1, SLAB_BYTES // (4 * math.prod(whole.image_shape[1:]) * wanted.step))
        count = len(wanted) if wanted.step > _FAR_APART else math.ceil(len(wanted) / most)
        groups = [
            wanted[len(wanted) * one // count : len(wanted) * (one + 1) // count] for one in range(count)
        ]
        parts = (whole.slab(group.start, group[-1] + 1) for group in groups)
        return [
            (group, part, range(rows.start, rows.stop))
            for group, (part, rows) in zip(groups, parts, strict=True)
        ]

    def __iter__(self) -> Iterator[tuple[Scan, Solution]]:
        cone, slabs, done, unread = self._cone, self._slabs(), 0, 0
        views, _, bins = cone.operator.data_shape
        check = SlabCheck(cone, range(slabs[0][2].start, slabs[-1][2].stop))
        self.progress(0, len(cone.slices))
        with row_spool(max(len(rows) for *_, rows in slabs), views, bins, SLAB_BYTES) as spool:
            for wanted, operator, rows in slabs:
                new, unread = range(max(unread, rows.start), rows.stop), max(unread, rows.stop)
                for number, row in zip(new, cone.read(new), strict=True):
                    spool.add(number, row[0])
                    check.add_row(number, row)
                with frozen(self.device):
                    slab = operator.fbp_by_views(
                        lambda part, rows=rows: spool.read(rows, part).to(self.device),  # type: ignore[misc]
                        self.method.filter,
                        self.method.cutoff,
                    )
                    scan = check.add_slab(operator, rows, slab)
                done += len(wanted)
                self.progress(done, len(cone.slices))
                yield (
                    replace(scan, frame=replace(scan.frame, slices=(0, len(slab), wanted.step))),
                    Solution(slab),
                )
                del slab
        self._history.append({})
        is_solid = cone.slices.step == 1 or len(slabs) == 1
        if (
            is_solid
            and (residual := check.residual(range(cone.slices.start, cone.slices[-1] + 1))) is not None
        ):
            self.residuals[0] = residual

    @cached_property
    def fit(self) -> Fit:
        residual: Residual | None = self.residuals.get(0)
        with frozen(torch.device("cpu")):
            finding = judge_cone(self._cone, residual.judge_image() if residual and residual.signal else None)
        share = residual.share if residual else None
        return Fit(finding.level, finding.cause, finding.message, share, slice=0, checked=1, slices=1)
