"""Isotropic total variation of images and volumes."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lightning_recon.networks.base import from_channels
from lightning_recon.physics.compiled import kernel, run_tasks, thread_count
from lightning_recon.physics.heap import large_zeros

_DUAL_STEP = 0.48
"""Divided by the number of axes. Projected gradient ascent on the dual converges below 1/2 of that."""
_LEAST_SLAB_VOXELS = 2**16
"""Less work than this is not worth handing to another thread."""


class TotalVariation:
    """The proximal map of `weight` * TV, by Chambolle's (2005) projected gradient on the dual.

    The dual is kept between calls. A solver's inputs change little, so a few steps a call are enough.
    Real and imaginary parts share their edges.
    """

    def __init__(self, weight: float, nonnegative: bool = False, steps: int = 8) -> None:
        self.weight, self.steps = weight, steps
        self._floor = 0.0 if nonnegative else -np.inf
        self._dual: Tensor | None = None

    def __call__(self, image: Tensor, step: float) -> Tensor:
        v = (torch.view_as_real(image).movedim(-1, 0) if image.is_complex() else image[None]).contiguous()
        if self._dual is None:
            # One leading zero along each axis stands for the differences outside the image.
            self._dual = large_zeros(v, (image.ndim, len(v), *(side + 1 for side in image.shape)))
        strength = self.weight * step
        if v.device.type == "cpu" and v.dtype == torch.float32:
            x = large_zeros(v)
            single = np.float32(strength), np.float32(self._floor)
            ascend: Callable[..., None] = _ascend_image if image.ndim == 2 else _ascend_volume
            ascend(v.numpy(), self._dual.numpy(), *single, self.steps, x.numpy())
        else:
            x = _ascend(v, self._dual, strength, self._floor, self.steps)
        return from_channels(x[None])[0]


def _ascend(v: Tensor, dual: Tensor, strength: float, floor: float, steps: int) -> Tensor:
    """Update `dual` in place for `(channels, ...)` images `v`, and return the image that it stands for."""
    axes = range(1, v.ndim)
    inside = _without_leading_zeros(dual, [axis + 1 for axis in axes])

    def primal() -> Tensor:
        divergence = torch.zeros_like(v)
        for axis, flow in zip(axes, dual, strict=True):
            divergence += _without_leading_zeros(flow, set(axes) - {axis}).diff(dim=axis)
        return (v + strength * divergence).clamp(min=floor)

    for _ in range(steps):
        x = primal() * (_DUAL_STEP / len(axes) / strength)
        inside += torch.stack([x.diff(dim=axis, append=x.narrow(axis, -1, 1)) for axis in axes])
        inside /= inside.square().sum(dim=(0, 1)).sqrt().clamp(min=1)
    return primal()


def _without_leading_zeros(dual: Tensor, axes: Iterable[int]) -> Tensor:
    for axis in axes:
        dual = dual.narrow(axis, 1, dual.shape[axis] - 1)
    return dual


@kernel
def _ascend_image(
    v: np.ndarray, dual: np.ndarray, strength: float, floor: float, steps: int, x: np.ndarray
) -> None:
    """`_ascend` a row at a time, with the dual one row behind the primal so that both stay in the cache."""
    channels, height, width = v.shape
    rate, one = np.float32(_DUAL_STEP / 2 / strength), np.float32(1)
    scale = np.empty(width, np.float32)
    for step in range(steps + 1):
        for row in range(height + 1):
            for c in range(channels if row < height else 0):
                given, out = v[c, row], x[c, row]
                above, down, across = dual[0, c, row], dual[0, c, row + 1], dual[1, c, row + 1]
                for j in range(width):
                    value = given[j] + strength * (down[j + 1] - above[j + 1] + across[j + 1] - across[j])
                    out[j] = value if value > floor else floor
            if row == 0 or step == steps:
                continue
            scale[:] = 0
            for c in range(channels):
                here, below = x[c, row - 1], x[c, min(row, height - 1)]
                down, across = dual[0, c, row], dual[1, c, row]
                for j in range(width - 1):
                    across[j + 1] += rate * (here[j + 1] - here[j])
                for j in range(width):
                    down[j + 1] += rate * (below[j] - here[j])
                    scale[j] += down[j + 1] * down[j + 1] + across[j + 1] * across[j + 1]
            for j in range(width):
                scale[j] = one / np.sqrt(scale[j] if scale[j] > one else one)
            for c in range(channels):
                down, across = dual[0, c, row], dual[1, c, row]
                for j in range(width):
                    down[j + 1] *= scale[j]
                    across[j + 1] *= scale[j]


def _ascend_volume(
    v: np.ndarray, dual: np.ndarray, strength: float, floor: float, steps: int, x: np.ndarray
) -> None:
    """`_ascend` with a slab for each thread. The result does not depend on their number."""
    depth = v.shape[1]
    thickness = max(-(-depth // thread_count()), _LEAST_SLAB_VOXELS // v[:, 0].size)
    slabs = [(first, min(first + thickness, depth)) for first in range(0, depth, thickness)]
    sweep, none = partial(_sweep_planes, v, dual, strength, floor, x), (0, 0)
    for _ in range(steps):
        # The dual of a slab's last plane joins it to the next slab, so it waits until both have their image.
        run_tasks(lambda slab: sweep(slab, (slab[0], slab[1] - 1)), slabs)
        for _, stop in slabs:
            sweep(none, (stop - 1, stop))
    run_tasks(lambda slab: sweep(slab, none), slabs)


@kernel
def _sweep_planes(
    v: np.ndarray,
    dual: np.ndarray,
    strength: float,
    floor: float,
    x: np.ndarray,
    primal: tuple[int, int],
    ascent: tuple[int, int],
) -> None:
    """Work out `x` in the range of planes `primal`, and one plane behind it, step the dual in the range `ascent`."""
    channels, depth, height, width = v.shape
    rate, one = np.float32(_DUAL_STEP / 3 / strength), np.float32(1)
    scale = np.empty(width, np.float32)
    for plane in range(depth + 1):
        for c in range(channels if primal[0] <= plane < primal[1] else 0):
            for row in range(height):
                given, out = v[c, plane, row], x[c, plane, row]
                before, through = dual[0, c, plane, row + 1], dual[0, c, plane + 1, row + 1]
                above, down = dual[1, c, plane + 1, row], dual[1, c, plane + 1, row + 1]
                across = dual[2, c, plane + 1, row + 1]
                for j in range(width):
                    flow = through[j + 1] - before[j + 1] + down[j + 1] - above[j + 1]
                    value = given[j] + strength * (flow + across[j + 1] - across[j])
                    out[j] = value if value > floor else floor
        for row in range(height if ascent[0] < plane <= ascent[1] else 0):
            scale[:] = 0
            for c in range(channels):
                here, behind = x[c, plane - 1, row], x[c, min(plane, depth - 1), row]
                below = x[c, plane - 1, min(row + 1, height - 1)]
                through, down = dual[0, c, plane, row + 1], dual[1, c, plane, row + 1]
                across = dual[2, c, plane, row + 1]
                for j in range(width - 1):
                    across[j + 1] += rate * (here[j + 1] - here[j])
                for j in range(width):
                    through[j + 1] += rate * (behind[j] - here[j])
                    down[j + 1] += rate * (below[j] - here[j])
                    scale[j] += through[j + 1] ** 2 + down[j + 1] ** 2 + across[j + 1] ** 2
            for j in range(width):
                scale[j] = one / np.sqrt(scale[j] if scale[j] > one else one)
            for axis in range(3):
                for c in range(channels):
                    line = dual[axis, c, plane, row + 1]
                    for j in range(width):
                        line[j + 1] *= scale[j]


class AnchoredVariation:
    """The proximal map of `weight` * (`share` * TV(x - `anchor`) + (1 - `share`) * TV(x)).

    Each call takes one sweep of Dykstra's algorithm from where the last ended. It is exact in the limit.
    """

    def __init__(self, weight: float, anchor: Tensor, share: float, nonnegative: bool = False) -> None:
        self.anchor, self._removed = anchor, torch.zeros_like(anchor)
        least = 1e-6  # The dual iteration divides by the weight.
        self._change = TotalVariation(weight * max(share, least))
        self._own = TotalVariation(weight * max(1 - share, least), nonnegative)

    def __call__(self, image: Tensor, step: float) -> Tensor:
        rest = self.anchor + self._change(image - self._removed - self.anchor, step) + self._removed
        x = self._own(rest, step)
        self._removed = rest - x
        return x
