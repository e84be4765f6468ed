"""What a loader's worker makes of an `Example`, so that the training step need not wait for the host."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch

from lightning_recon.datamodules.slices import Example
from lightning_recon.physics.devices import with_tensors


@dataclass(eq=False)
class Prepared:
    """One example as a module's training step consumes it. Subclasses add the fields.

    A `DataLoader` pins it through `pin_memory`, and Lightning moves it through `to`.
    """

    def to(self, device: torch.device, non_blocking: bool = False) -> Self:
        """Return a copy on `device`. Boolean masks stay on the CPU, where operators inspect them."""
        # Lightning asks for a copy that does not wait only if it sees a bare tensor.
        non_blocking = non_blocking or torch.device(device).type == "cuda"
        return with_tensors(
            self, lambda one: one if one.dtype == torch.bool else one.to(device, non_blocking=non_blocking)
        )

    def pin_memory(self) -> Self:
        return with_tensors(self, lambda one: one.pin_memory())

    def unshared(self) -> Self:
        """Return a copy to keep. Each tensor that comes from a worker holds a file open while it lives."""
        return with_tensors(self, lambda one: one.clone() if one.is_cpu and one.is_shared() else one)


Preparer = Callable[[Example], Prepared]
