"""Which CPU kernels serve a geometry, and how many slices they take at once.

The choice never looks at the batch or the threads. A family of kernels does the same arithmetic for an image however
many others are beside it, so a slice's result is the same to the last bit in any batch.
"""

import math
from dataclasses import dataclass

from lightning_recon.physics.ct.backends.arguments import spans
from lightning_recon.physics.ct.backends.interleaved import WIDTHS
from lightning_recon.physics.ct.backends.permuting import PLANES
from lightning_recon.physics.ct.backends.stacks import Stack
from lightning_recon.physics.ct.backends.symmetry import symmetric_stacks
from lightning_recon.physics.ct.geometry import Geometry

# Nanoseconds that projection and adjoint take for a pixel of all images in one view, by their number, on a Zen 5.
_INTERLEAVED_COSTS = {4: 1.3, 8: 2.3, 16: 3.2}
_PERMUTING_COSTS = {
    (16, "parallel"): {1: 0.2, 2: 0.29, 4: 0.5},
    (16, "fan"): {1: 0.75},
    (8, "parallel"): {1: 0.52},
}
"""By the register's lanes and the beam. With 8 lanes, a fan is quicker interleaved even as a single image."""
_INTERLEAVING_COST, _COPYING_COST = 1.9, 0.4
"""Nanoseconds for a pixel's way into the buffers of each family, and back."""
_LEAST_GAIN = 1.2
"""A slice is solved as symmetric copies only if that is this much faster, as they take other slices' lanes."""
_SMALL_SLICE = 2**21
"""Pixels times views that take under a millisecond on x86. No gain on those repays compiling more kernels."""


@dataclass(frozen=True)
class Plan:
    """The stacks that make up one slice, and the kernels that take them.

    Attributes:
        permuted_lanes: the register's lanes for the permuting kernels, or 0 for the interleaved ones.
        slices: the most slices that the kernels take at once.
    """

    stacks: list[Stack]
    permuted_lanes: int
    slices: int

    @classmethod
    def of(cls, stacks: list[Stack], permuted_lanes: int) -> "Plan":
        """Return the plan that takes as many slices as the kernels have room for."""
        return cls(stacks, permuted_lanes, max(PLANES if permuted_lanes else WIDTHS) // max(map(len, stacks)))

    def groups(self, slices: int) -> list[slice]:
        """Divide a batch into the slices that go to the kernels together."""
        rest = slices % self.slices
        if not self.permuted_lanes or 2 * rest > self.slices:
            return spans(slices, self.slices)
        # Alone, the last few need no kernels of their own.
        return spans(slices - rest, self.slices) + [slice(n, n + 1) for n in range(slices - rest, slices)]

    @property
    def cost(self) -> float:
        """Estimate the nanoseconds for one slice by itself."""
        costs, copying, total = _INTERLEAVED_COSTS, _INTERLEAVING_COST, 0.0
        if self.permuted_lanes:
            costs, copying = (
                _PERMUTING_COSTS[self.permuted_lanes, _beam(self.stacks[0].geometry)],
                _COPYING_COST,
            )
        for stack in self.stacks:
            a_view = min(cost for images, cost in costs.items() if images >= len(stack))
            pixels = stack.rows * stack.geometry.image_shape[1]
            total += pixels * (len(stack.geometry.angles) * a_view + len(stack) * copying)
        return total


def choose_plan(g: Geometry, lanes: int) -> Plan:
    """Return the quickest plan for registers of that many lanes."""
    permuted = lanes if (lanes, _beam(g)) in _PERMUTING_COSTS else 0
    plain, (height, width) = [Stack.plain(g)], g.image_shape
    if permuted and math.prod(g.image_shape) * len(g.angles) < _SMALL_SLICE:
        return Plan(plain, permuted, 1)
    plan = Plan.of(plain, permuted)
    if height != width:
        return plan
    symmetric = [Plan.of(symmetric_stacks(g, 8, halve=True), 0)]
    if lanes == 16 and not g.curvature:  # Elsewhere, copies are quicker interleaved.
        symmetric += [Plan.of(symmetric_stacks(g, most), permuted) for most in PLANES[1:]]
    best = min(symmetric, key=lambda one: one.cost)
    return best if _LEAST_GAIN * best.cost < plan.cost else plan


def _beam(g: Geometry) -> str:
    return "fan" if g.curvature else "parallel"
