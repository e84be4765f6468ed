"""Convolution layers by the fastest way that the device has. On x86 without bfloat16, that is our Winograd kernels."""

import math
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from lightning_recon.networks import winograd
from lightning_recon.networks.base import fast_layout, fast_math, has_bfloat16
from lightning_recon.networks.winograd import GROUP, INPUT_STEP, OUTPUT_STEP, POINTS, ROWS, TILE
from lightning_recon.physics.compiled import run_tasks, thread_count
from lightning_recon.physics.ct.backends.cpu import cpu_paths

_BOTH_WAYS = np.kron(winograd.WEIGHT_TRANSFORM, winograd.WEIGHT_TRANSFORM).astype(np.float32)
"""Winograd's transform of a 3x3 kernel along both axes, as one `(36, 9)` matrix."""
_CACHE_LINE = 16
"""The floats in a cache line."""
_NOTHING = np.empty((0, 0, 0, 0), np.float32)


@cache
def _winograd_is_fastest() -> bool:
    """Whether this CPU runs our kernels faster than torch's direct convolution, which wins only in bfloat16."""
    return "avx2" in cpu_paths() and not has_bfloat16("cpu")


def uses_winograd(features: Tensor) -> bool:
    is_plain = type(features) is Tensor and not (torch.compiler.is_compiling() or torch.jit.is_tracing())
    return is_plain and features.is_cpu and features.dtype == torch.float32 and _winograd_is_fastest()


def convolution_math(features: Tensor) -> AbstractContextManager[Any]:
    """`fast_math` for a stack of `convolve`s. Winograd's kernels work in float32."""
    return torch.autocast("cpu", enabled=False) if uses_winograd(features) else fast_math(features.device)


def convolve(
    layer: nn.Conv2d, x: Tensor, shift: Tensor | None = None, relu: bool = False, add: Tensor | None = None
) -> Tensor:
    """Return `layer(x)`, of the same size, plus a `(B, outputs)` `shift`; then its ReLU, or plus `add`."""
    if not (uses_winograd(x) and layer.kernel_size == (3, 3)):
        out = layer(fast_layout(x))
        if shift is not None:  # A whole row at a time is several times faster than a pixel's few channels.
            out.add_(fast_layout(shift[:, :, None, None].expand(-1, -1, 1, out.shape[3])))
        return out.relu_() if relu else out if add is None else out.add_(add)
    weight = layer.weight
    bias = x.new_zeros(len(x), 1) + cast(Tensor, layer.bias) + (0 if shift is None else shift)
    spare_outputs, spare_inputs = -len(weight) % OUTPUT_STEP, -x.shape[1] % INPUT_STEP
    pixels, addend = x.permute(0, 2, 3, 1), None if add is None else add.permute(0, 2, 3, 1)
    if spare_inputs or spare_outputs:
        weight = F.pad(weight, (0, 0, 0, 0, 0, spare_inputs, 0, spare_outputs))
        pixels = F.pad(pixels, (0, spare_inputs)) if spare_inputs else pixels
        bias = F.pad(bias, (0, spare_outputs))
        addend = None if addend is None else F.pad(addend, (0, spare_outputs))
    out = _Winograd.apply(pixels.contiguous(), weight, bias, relu, None if relu else addend)
    return (out[..., : layer.out_channels] if spare_outputs else out).permute(0, 3, 1, 2)


def halve(layer: nn.Conv2d, x: Tensor) -> Tensor:
    """Return `layer(x)` for a 2x2 layer of stride 2."""
    if not uses_winograd(x):
        return layer(x)
    batch, channels, height, width = x.shape
    squares = x.permute(0, 2, 3, 1).reshape(batch, height // 2, 2, width // 2, 2 * channels).transpose(2, 3)
    return F.linear(squares.flatten(3), layer.weight.permute(0, 2, 3, 1).flatten(1), layer.bias).permute(
        0, 3, 1, 2
    )


def double(layer: nn.Conv2d, x: Tensor, add: Tensor) -> Tensor:
    """Return `add` plus the pixel shuffle of a 1x1 layer's output."""
    if not uses_winograd(x):
        return F.pixel_shuffle(layer(x), 2).add_(add)
    (batch, _, height, width), order = x.shape, torch.arange(layer.out_channels).view(-1, 4).T.flatten()
    squares = F.linear(x.permute(0, 2, 3, 1), layer.weight.flatten(1)[order], layer.bias[order])  # type: ignore[index]
    fine = add.permute(0, 2, 3, 1).reshape(batch, height, 2, width, -1)
    total = fine + squares.view(batch, height, width, 2, -1).transpose(2, 3)
    return total.reshape(batch, 2 * height, 2 * width, -1).permute(0, 3, 1, 2)


class _Winograd(torch.autograd.Function):
    """A 3x3 convolution of contiguous `(B, H, W, channels)` images."""

    @staticmethod
    def forward(
        context: Any, x: Tensor, weight: Tensor, bias: Tensor, relu: bool, add: Tensor | None
    ) -> Tensor:
        out = _convolved(x, weight, bias, relu, add)
        context.save_for_backward(x, weight, out if relu else None)
        return out

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight, activated), needs = context.saved_tensors, context.needs_input_grad
        if activated is not None:
            gradient = torch.ops.aten.threshold_backward(gradient, activated, 0)
        gradient, of_x = gradient.contiguous(), None
        if needs[0]:
            mirrored = F.pad(weight, (0, 0, 0, 0, 0, -x.shape[3] % OUTPUT_STEP)).transpose(0, 1).flip(2, 3)
            of_x = _convolved(gradient, mirrored, x.new_zeros(len(x), len(mirrored)))[..., : x.shape[3]]
        of_weight = _weight_gradient(x, gradient) if needs[1] else None
        of_bias = gradient.flatten(1, 2).sum(dim=1) if needs[2] else None
        return of_x, of_weight, of_bias, None, gradient if needs[4] else None


def _tile_ranges(x: Tensor) -> list[tuple[int, int]]:
    """Share the tiles of `(B, H, W, channels)` images among the threads, in whole groups."""
    tiles = len(x) * -(-x.shape[1] // TILE) * -(-x.shape[2] // TILE)
    step = GROUP * max(1, -(-tiles // (GROUP * thread_count())))
    return [(first, min(first + step, tiles)) for first in range(0, tiles, step)]


def _empty(*shape: int) -> np.ndarray:
    """Return an uninitialised array that starts on a cache line.

    NumPy asks for huge pages, and torch does not. Filling fresh small ones takes as long as the convolution.
    """
    buffer = np.empty(math.prod(shape) + _CACHE_LINE, np.float32)
    return buffer[-buffer.ctypes.data // buffer.itemsize % _CACHE_LINE :][: math.prod(shape)].reshape(shape)


def _convolved(
    x: Tensor, weight: Tensor, bias: Tensor, relu: bool = False, add: Tensor | None = None
) -> Tensor:
    blocks = weight.reshape(-1, OUTPUT_STEP, x.shape[3], 9).permute(0, 3, 2, 1).flatten(2)
    weights = torch.from_numpy(_BOTH_WAYS).expand(len(blocks), -1, -1).bmm(blocks)
    out = _empty(*x.shape[:3], len(weight))
    given = [one.contiguous().numpy(force=True) for one in (x, weights, bias)]
    addend = _NOTHING if add is None else add.contiguous().numpy(force=True)
    floor = 0.0 if relu else -math.inf
    run_tasks(lambda tiles: winograd.convolve_tiles(*given, floor, addend, tiles, out), _tile_ranges(x))
    return torch.from_numpy(out)


def _weight_gradient(x: Tensor, gradient: Tensor) -> Tensor:
    inputs, outputs, ranges = x.shape[3], gradient.shape[3], _tile_ranges(x)
    sums = np.zeros(
        (len(ranges), POINTS, outputs // OUTPUT_STEP, inputs + -inputs % ROWS, OUTPUT_STEP), np.float32
    )
    given = x.numpy(force=True), gradient.numpy(force=True)
    run_tasks(lambda task: winograd.sum_weight_gradient(*given, ranges[task], sums[task]), range(len(ranges)))
    taps = (torch.from_numpy(_BOTH_WAYS).T @ torch.from_numpy(sums).flatten(2)).sum(dim=0)
    return taps.view(9, *sums.shape[2:])[:, :, :inputs].permute(1, 3, 2, 0).reshape(outputs, inputs, 3, 3)
