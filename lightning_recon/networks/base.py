"""What all networks share: a description that rebuilds them, number formats and padding."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class Network(nn.Module):
    """A module that `type(network)(**network.config)` builds again."""

    def __init__(self, **config: Any) -> None:
        super().__init__()
        self.config = config

    def grown_from(self, trained: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return `trained` with whatever this network has and an earlier layout of it lacks."""
        return trained


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Switch dropout and batch statistics off within the block, and then put each layer's mode back."""
    modes = {layer: layer.training for layer in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for layer, training in modes.items():
            layer.training = training


@cache
def has_bfloat16(device_type: str) -> bool:
    """Whether the hardware computes in bfloat16. Emulating it is slower than float32."""
    if device_type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device_type == "cpu" and torch.cpu._is_avx512_bf16_supported()


def fast_math(device: torch.device) -> torch.autocast:
    """Return an autocast to bfloat16 if the hardware has it.

    It is for stacks of convolutions only. Physics and residual sums stay in float32.
    """
    # The cache of cast weights lives as long as any outer autocast, and would hide a fit's updates.
    return torch.autocast(device.type, torch.bfloat16, has_bfloat16(device.type), cache_enabled=False)


def fast_layout(features: Tensor) -> Tensor:
    """Return the features channels last, except for training on a CPU in float32, which that slows threefold."""
    slow = torch.is_grad_enabled() and features.device.type == "cpu" and not has_bfloat16("cpu")
    return features.contiguous(memory_format=torch.contiguous_format if slow else torch.channels_last)


def channel_count(modality: str) -> int:
    return 2 if modality == "mri" else 1


def to_channels(images: Tensor) -> Tensor:
    """`(B, H, W)` to `(B, 1, H, W)`, or to `(B, 2, H, W)` for complex images."""
    return torch.view_as_real(images).permute(0, 3, 1, 2) if images.is_complex() else images[:, None]


def from_channels(channels: Tensor) -> Tensor:
    return torch.complex(channels[:, 0], channels[:, 1]) if channels.shape[1] == 2 else channels[:, 0]


def pad_to_multiple(features: Tensor, multiple: int) -> Tensor:
    """Extend the bottom and right edges, and switch to the layout that convolutions run fastest in."""
    height, width = features.shape[-2:]
    if height % multiple or width % multiple:
        features = F.pad(features, (0, -width % multiple, 0, -height % multiple), mode="replicate")
    return fast_layout(features)
