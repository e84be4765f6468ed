"""A scan that is read a slice at a time, so that a volume of any length fits in memory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.physics.scan import Scan

MOST_VALUES_AT_ONCE = 2**31


@dataclass(frozen=True)
class ScanStream:
    """`slices()` yields one scan without leading axes after another, and can be called again."""

    leading_shape: tuple[int, ...]
    slices: Callable[[], Iterator[Scan]]

    @classmethod
    def of(cls, scan: Scan) -> "ScanStream":
        return cls(scan.leading_shape, lambda: iter(scan.slices()))

    def __len__(self) -> int:
        return math.prod(self.leading_shape)

    @cached_property
    def first(self) -> Scan:
        return next(self.slices())

    @property
    def image_shape(self) -> tuple[int, ...]:
        """Of the volume as it is shown."""
        *planes, height, width = self.first.operator.image_shape
        return *self.leading_shape, *planes, *(self.first.frame.crop or (height, width))

    def held(self) -> list[Scan]:
        """All slices at once."""
        if len(self) * self.first.data.numel() > MOST_VALUES_AT_ONCE:
            raise InputError(
                "the scan is too large to hold at once; split it, or run `lightning-recon reconstruct` with "
                "a method that takes a slice at a time"
            )
        return list(self.slices())

    def read(self) -> Scan:
        slices = self.held()
        first, masks = slices[0], None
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
        return replace(first, masks=masks, **stacks)
