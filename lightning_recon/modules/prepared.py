"""What a loader's worker makes of an `Example`, so that the training step need not wait for the host."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from lightning_recon.datamodules.slices import Example


@dataclass(eq=False)
class Prepared:
    """One example as a module's training step consumes it. Subclasses add the fields.

    A `DataLoader` pins it through `pin_memory`, and Lightning moves it through `to`.
    """

    def to(self, device: torch.device, non_blocking: bool = False) -> Self:
        return self._changed(lambda tensor: tensor.to(device, non_blocking=non_blocking))

    def pin_memory(self) -> Self:
        return self._changed(Tensor.pin_memory)

    def _changed(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Return a copy with `change` applied to each of its tensors."""
        changed: dict[str, Any] = {
            name: change(value) for name, value in vars(self).items() if isinstance(value, Tensor)
        }
        return replace(self, **changed)


Preparer = Callable[[Example], Prepared]
