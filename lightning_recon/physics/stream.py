"""A scan that is read a slice at a time, so that a volume of any length fits in memory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.physics.scan import Scan

if TYPE_CHECKING:
    from lightning_recon.physics.ct.cone_scan import ConeScan
    from lightning_recon.physics.operator import Operator

MOST_VALUES_AT_ONCE = 2**31
SizeCheck = Callable[["Operator | ConeScan"], None]
"""May refuse a scan by its shapes, before the whole file is read."""


@dataclass(frozen=True)
class ScanStream:
    """`slices()` yields one scan without leading axes after another, and can be called again.

    A cone beam's volume is one scan. `cone` then describes it without reading it, and reads parts of it.
    """

    leading_shape: tuple[int, ...]
    slices: Callable[[], Iterator[Scan]]
    cone: "ConeScan | None" = None

    @classmethod
    def of(cls, scan: Scan) -> "ScanStream":
        return cls(scan.leading_shape, lambda: iter(scan.slices()))

    def __len__(self) -> int:
        return math.prod(self.leading_shape)

    @cached_property
    def first(self) -> Scan:
        return next(self.slices())

    @property
    def header(self) -> "Scan | ConeScan":
        """The first slice or the `ConeScan`, for its operator, frame and origin. It costs at most a slice to read."""
        return self.cone or self.first

    @property
    def image_shape(self) -> tuple[int, ...]:
        """The shape of the whole result as it is shown, after any crop."""
        frame, (*planes, height, width) = self.header.frame, self.header.operator.image_shape
        planes = [len(range(*frame.slices))] if frame.slices else planes
        return *self.leading_shape, *planes, *(frame.crop or (height, width))

    def held(self) -> list[Scan]:
        """Return all slices in memory at once, or refuse a scan that is too large for that."""
        samples = math.prod(self.cone.needed()[0].data_shape) if self.cone else self.first.data.numel()
        if len(self) * samples > MOST_VALUES_AT_ONCE:
            raise InputError(
                "the scan is too large to hold at once; split it, or run `lightning-recon reconstruct` with "
                "a method that takes a slice at a time"
            )
        return list(self.slices())

    def read(self) -> Scan:
        """Return the slices stacked into one `Scan`, with their own masks or trajectories if those differ."""
        slices = self.held()
        first, masks = slices[0], None
        if self.cone is not None:
            return first
        own = [mask for one in slices if (mask := one.operator.kspace_mask()) is not None]
        if not all(torch.equal(own[0], mask) for mask in own):
            masks = torch.stack(own)
            first = replace(first, operator=first.operator.with_mask(masks.any(dim=0)))
            masks = masks.view(*self.leading_shape, *masks.shape[1:])

        def stacked(name: str) -> Tensor | None:
            if getattr(first, name) is None:
                return None
            return torch.stack([getattr(one, name) for one in slices]).view(
                *self.leading_shape, *first.data.shape
            )

        stacks: dict[str, Any] = {name: stacked(name) for name in ("data", "weights", "calibration")}
        paths = [path for one in slices if (path := one.operator.kspace_trajectory()) is not None]
        if not all(np.array_equal(paths[0], path) for path in paths):
            stacks["trajectories"] = np.reshape(paths, (*self.leading_shape, *paths[0].shape))
        maps = [own_map for one in slices if (own_map := one.operator.emission_attenuation()) is not None]
        if not all(np.array_equal(maps[0], own_map) for own_map in maps):
            stacks["attenuation_maps"] = np.reshape(maps, (*self.leading_shape, *maps[0].shape))
        return replace(first, masks=masks, **stacks)
