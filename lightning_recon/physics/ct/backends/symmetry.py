"""One square slice as a stack of its own turned and mirrored copies.

The views at a, 90° - a, 90° + a and 180° - a of an image are the view at a of four such copies, so they share every
index and weight. Evenly spaced views nearly always come in these families.

Copies 0 to 3 are the image turned clockwise so many times. Copies 4 to 7 are those, flipped upside down.
"""

from dataclasses import replace

import numpy as np

from lightning_recon.physics.ct.backends.stacks import Stack
from lightning_recon.physics.ct.geometry import Geometry

_SAME_ANGLE = 5e-7
"""Radians within which views count as one family: the rounding of an angle that was stored as float32."""
_QUARTER = np.pi / 2
_PARALLEL_ORDER, _FAN_ORDER = (0, 6, 5, 1, 2, 4, 7, 3), (0, 2, 1, 3, 4, 6, 5, 7)
"""Copies in pairs that go together even if the views lack a quarter turn: a and 180° - a, or a and 180° + a."""


def symmetric_stacks(g: Geometry, most: int, halve: bool = False) -> list[Stack]:
    """Return stacks of at most `most` copies that give all views of a square slice between them.

    With `halve`, a centred parallel beam takes twice the copies, each of half the rows.
    """
    size = g.image_shape[0]
    centred = not g.shift and g.center == (g.bins - 1) / 2
    # A fan's mirror image has its bins reversed, which only a centred detector allows.
    turns, mirrored, angles = _reduce(g.angles, may_mirror=centred or not g.curvature)
    family, shared = _families(angles)
    backwards = mirrored & bool(g.curvature)
    copies = (turns + 2 * backwards) % 4 + 4 * mirrored
    links, rows = np.column_stack([family, copies, np.arange(len(family)), backwards]), size
    if halve and centred and not g.curvature and size % 2 == 0:
        # The lower half is the upper half of the copy turned by 180°, seen with the bins reversed.
        opposite = np.column_stack([family, copies ^ 2, np.arange(len(family)), ~backwards])
        links, rows = np.concatenate([links, opposite]), size // 2
    links = links[np.argsort(links[:, 0], kind="stable")]
    used = [copy for copy in (_FAN_ORDER if g.curvature else _PARALLEL_ORDER) if copy in links[:, 1]]
    stacks = []
    for first in range(0, len(used), most):
        own = links[np.isin(links[:, 1], used[first : first + most])]
        (views, own[:, 0]), (copies, own[:, 1]) = (np.unique(own[:, n], return_inverse=True) for n in (0, 1))
        layout = np.array([_layout(copy, size) for copy in copies])
        stacks.append(Stack(replace(g, angles=shared[views]), layout, own, rows))
    return stacks


def _reduce(angles: np.ndarray, may_mirror: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Write each angle as quarter turns plus a rest, or where mirrored minus it. Return those three."""
    step = _QUARTER / 2 if may_mirror else _QUARTER
    count = round(2 * np.pi / step)
    below, above = (np.floor((angles + nudge) / step).astype(int) for nudge in (-_SAME_ANGLE, _SAME_ANGLE))
    # A view between two sectors joins one that is in use anyway, so that 0° to 180° takes four copies, not five.
    sector = np.where(np.isin(above % count, above[below == above] % count), above, below)
    mirrored = (sector % 2 == 1) & may_mirror
    turns = (sector + 1) // 2 if may_mirror else sector
    # Kept just short of 45°, a parallel beam's views all cross rows, and none needs the columns.
    return turns, mirrored, np.minimum(np.where(mirrored, -1, 1) * (angles - turns * _QUARTER), step - 1e-12)


def _families(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the family of each angle, and each family's mean angle."""
    family, count, first = np.empty(len(angles), int), 0, -np.inf
    for view in np.argsort(angles):
        if angles[view] - first > _SAME_ANGLE:
            count, first = count + 1, angles[view]
        family[view] = count - 1
    return family, np.bincount(family, angles) / np.bincount(family)


def _layout(copy: int, size: int) -> tuple[int, int, int, int]:
    """Return a copy's row of `Stack.layout`."""
    first, down, along = 0, size, 1
    for _ in range(copy % 4):
        first, down, along = first + (size - 1) * down, along, -down
    if copy >= 4:
        first, down = first + (size - 1) * down, -down
    return first, down, along, copy % 2
