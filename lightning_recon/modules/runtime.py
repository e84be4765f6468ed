"""Where the modules overrule the Trainer: number formats."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from lightning import LightningModule, Trainer

from lightning_recon.errors import InputError

Step = TypeVar("Step", bound=Callable[..., Any])


def require_precision(trainer: Trainer) -> None:
    if trainer.precision not in ("32-true", "bf16-mixed"):
        raise InputError(f"precision {trainer.precision} is not supported; use 32-true or bf16-mixed")


def in_float32(step: Step) -> Step:
    """Decorate a step to run outside Lightning's mixed precision, so that only `fast_math` lowers it."""

    @wraps(step)
    def guarded(module: LightningModule, *arguments: Any) -> Any:
        with torch.autocast(module.device.type, enabled=False):
            return step(module, *arguments)

    return cast(Step, guarded)
