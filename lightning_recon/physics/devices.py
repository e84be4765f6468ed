"""What a device can compute, and moving whole objects between devices."""

import copy
import logging
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

log = logging.getLogger(__name__)
Value = TypeVar("Value")
CPU = torch.device("cpu")


def has_float64(device: torch.device) -> bool:
    """Whether the device computes in double precision. Apple's MPS does not."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError:
        return False
    return True


def solving_device(device: torch.device) -> torch.device:
    """Return `device` if methods can run on it, and otherwise the CPU, which is said once in a process."""
    if has_float64(device):
        return device
    _tell_of_fallback(device.type)
    return CPU


@cache
def _tell_of_fallback(device_type: str) -> None:
    log.warning("%s has no double precision, which the methods need; reconstructing on the CPU", device_type)


def _is_ours(value: object) -> bool:
    return type(value).__module__.startswith("lightning_recon.") and hasattr(value, "__dict__")


def with_tensors(value: Value, change: Callable[[Tensor], Tensor]) -> Value:
    """Return a copy of `value` with `change` applied to every tensor in it.

    It looks into lists, tuples, dicts, `nn.Module`s and this package's objects. What was shared stays shared.
    """
    copies: dict[int, Any] = {}

    def visit(one: Any) -> Any:
        if id(one) in copies:
            return copies[id(one)]
        if isinstance(one, Tensor):
            copies[id(one)] = change(one)
        elif type(one) in (list, tuple):
            copies[id(one)] = type(one)(map(visit, one))
        elif isinstance(one, dict):
            copies[id(one)] = copy.copy(one)
            copies[id(one)].update({key: visit(item) for key, item in one.items()})
        elif isinstance(one, nn.Module) or _is_ours(one):
            copies[id(one)] = twin = copy.copy(one)
            originals.append(dict(vars(twin)))
            vars(twin).update({name: visit(item) for name, item in originals[-1].items()})
        return copies.get(id(one), one)

    originals: list[dict[str, Any]] = []  # Kept alive, so that no id is used twice.
    return visit(value)
