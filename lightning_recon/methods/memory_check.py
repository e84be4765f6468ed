"""Refusing a run that cannot fit in memory, and naming what would."""

import math
from bisect import bisect_right
from dataclasses import replace

import torch

from lightning_recon.errors import InputError
from lightning_recon.methods.base import Method
from lightning_recon.methods.footprint import Sizes
from lightning_recon.methods.table import METHODS, name_of
from lightning_recon.physics.ct.cone_scan import ConeScan
from lightning_recon.physics.devices import CPU
from lightning_recon.physics.memory import Room, available_memory
from lightning_recon.physics.operator import Operator

_NEGLIGIBLE = 2**26
"""A run that needs fewer bytes than this is let through without asking the system."""
_HEADROOM = 1.5
"""Estimates are on the low side, so what is recommended must fit that many times over."""
_LIGHTER_METHODS = ("tv", "unet", "fbp", "zero-filled")
_SMALLEST_SIDE = 16


def require_memory(
    method: Method, device: torch.device, operator: Operator, sizes: Sizes | None = None
) -> None:
    """Raise `InputError` if `method` needs more memory than `device` has.

    `sizes` are by default those of one real image of `operator` and its data.
    """
    sizes = sizes or Sizes(operator.image_shape, math.prod(operator.data_shape))
    need = method.footprint.size(sizes)
    if need < _NEGLIGIBLE or (room := available_memory(device)) is None or need <= room.size:
        return
    budget, remedies = room.size / _HEADROOM, []
    if device.type != "cpu" and (host := available_memory(CPU)) and need * _HEADROOM <= host.size:
        remedies.append("the CPU")
    if (shape := _largest_image(method, sizes, budget)) is not None:
        remedies.append(f"an image of {_joined(shape)} (--size, or binned data)")
    if method.footprint.all_slices and (slices := int(sizes.slices * budget / need)):
        remedies.append(f"{slices} of the {sizes.slices} slices (--slices)")
    lighter = [
        name
        for name in _LIGHTER_METHODS
        if METHODS[name].operators.lack(operator) is None and METHODS[name].footprint.size(sizes) <= budget
    ]
    if lighter:
        remedies.append(f"--method {' or '.join(lighter)}")
    raise _refusal(method, need, sizes.image_shape, room, remedies)


def require_cone_memory(method: Method, device: torch.device, scan: ConeScan) -> None:
    """Raise `InputError` if `method` cannot solve for the volume at once. Larger voxels also bin the detector."""

    def need(part: ConeScan, growth: float = scan.growth) -> float:
        operator = part.needed()[0]
        sizes = Sizes(operator.image_shape, math.prod(operator.data_shape), is_cone=True)
        unread_data = sizes.value_bytes * sizes.samples
        return growth * (method.footprint.size(sizes) + unread_data)

    least = need(scan, 1)
    if least < _NEGLIGIBLE or (room := available_memory(device)) is None or least <= room.size:
        return
    (depth, *plane), budget, remedies = scan.image_shape, room.size / _HEADROOM, []
    sides = range(_SMALLEST_SIDE, max(plane), _SMALLEST_SIDE)
    if fitting := bisect_right(sides, budget, key=lambda side: need(scan.resized(side, side))):
        remedies.append(f"--size {sides[fitting - 1]}")

    def middle(count: int) -> range:
        return range((depth - count) // 2, (depth + count) // 2)

    counts = range(1, 1 if scan.is_part else depth)
    if count := bisect_right(counts, budget, key=lambda count: need(scan.selected(middle(count)))):
        remedies.append(f"--slices {middle(count).start}:{middle(count).stop}")
    raise _refusal(method, least, scan.image_shape, room, [*remedies, "--method fbp"])


def _refusal(
    method: Method, need: float, shape: tuple[int, ...], room: Room, remedies: list[str]
) -> InputError:
    return InputError(
        f"{name_of(method)} needs at least {_amount(need)} of memory for an image of {_joined(shape)}, "
        f"and {_amount(room.size)} are {room.where}; "
        + (f"{', or '.join(remedies)} would fit" if remedies else "bin the data, or give it more memory")
    )


def _largest_image(method: Method, sizes: Sizes, budget: float) -> tuple[int, ...] | None:
    """Return the largest shape of the image's proportions that fits with the same data, in round numbers."""
    longest = max(sizes.image_shape)

    def scaled(side: int) -> tuple[int, ...]:
        return tuple(max(1, one * side // longest) for one in sizes.image_shape)

    sides = range(_SMALLEST_SIDE, longest, _SMALLEST_SIDE)
    fitting = bisect_right(
        sides, budget, key=lambda side: method.footprint.size(replace(sizes, image_shape=scaled(side)))
    )
    return scaled(sides[fitting - 1]) if fitting else None


def _joined(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))


def _amount(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"
