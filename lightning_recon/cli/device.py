"""The `--device` argument. This module imports torch."""

import re

import torch

from lightning_recon.errors import InputError


def pick_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    gpu = re.fullmatch(r"cuda(?::(\d+))?", name)
    found = (
        int(gpu[1] or 0) < torch.cuda.device_count() if gpu else name == "mps" and torch.mps.is_available()
    )
    if name != "cpu" and not found:
        raise InputError(f"this machine has no device {name!r}; use --device cpu or auto")
    return torch.device(name)
