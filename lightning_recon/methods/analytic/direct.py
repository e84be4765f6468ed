"""The textbook inverses."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, islice
from typing import cast

import torch
from torch import Tensor

from lightning_recon.methods.base import Method, Solution, frozen
from lightning_recon.methods.footprint import Footprint, Sizes
from lightning_recon.methods.needs import ANY_RAYS, MRI_DATA
from lightning_recon.physics.ct.fbp import require_filter
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.physics.memory import available_memory
from lightning_recon.physics.mri.coils import root_sum_of_squares
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.stream import ScanStream
from lightning_recon.pretrained.library import Library

_STACKS = (16, 8, 4, 2)
"""Numbers of slices that fill the projector's vectors."""
_STACK_BYTES, _SHARE_OF_FREE_MEMORY = 2**29, 0.25


@dataclass(frozen=True)
class Fbp(Method):
    """Filtered back-projection, which for a cone beam is FDK, and for PET and SPECT corrects attenuation."""

    operators = ANY_RAYS
    footprint = Footprint(images=3, data=3, cone=Footprint(images=2, data=2))
    filter: str = "ramp"
    cutoff: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_filter(self.filter, self.cutoff)

    def __call__(self, scan: Scan, library: Library) -> Solution:
        return Solution(cast(RayTransform, scan.operator).fbp(scan.data, self.filter, self.cutoff))

    def over(self, scans: ScanStream, library: Library) -> Iterator[tuple[Scan, Solution]]:
        """Back-project several slices at once, which share the work of finding their bins."""
        for _, slices in groupby(scans.slices(), lambda scan: scan.operator):
            yield from self._in_stacks(slices, library)

    def _in_stacks(self, slices: Iterator[Scan], library: Library) -> Iterator[tuple[Scan, Solution]]:
        for first in slices:
            stack = [first, *islice(slices, self._slices_at_once(first) - 1)]
            if len(stack) == 1:
                yield first, self.solve_slice(first, library)
                continue
            operator = cast(RayTransform, first.operator)
            with frozen(first.data.device):
                images = operator.fbp(torch.stack([one.data for one in stack]), self.filter, self.cutoff)
            # Copied, because a slice that is kept for the verdict would keep its whole stack.
            yield from zip(stack, (Solution(image.clone()) for image in images), strict=True)

    def _slices_at_once(self, scan: Scan) -> int:
        if not isinstance(scan.operator, RayTransform):
            return 1
        room = available_memory(scan.data.device)
        budget = _STACK_BYTES if room is None else min(_STACK_BYTES, _SHARE_OF_FREE_MEMORY * room.size)
        return next((count for count in _STACKS if count * self.footprint.size(Sizes.of(scan)) <= budget), 1)


@dataclass(frozen=True)
class ZeroFilled(Method):
    """The inverse Fourier transform, with zeros where not sampled. Root sum of squares over coils."""

    operators = MRI_DATA
    takes_coils = True
    footprint = Footprint(images=3, data=4)

    def __call__(self, scan: Scan, library: Library) -> Solution:
        return Solution(direct_image(scan))


def direct_image(scan: Scan) -> Tensor:
    """Return the operator's direct inverse, as a root sum of squares if there are coils."""
    image = scan.operator.direct(scan.data)
    return root_sum_of_squares(image).to(image.dtype) if scan.coils else image
