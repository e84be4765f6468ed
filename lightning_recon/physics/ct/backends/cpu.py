"""The ray transform for float32 CPU tensors: the paths of this processor, and a batch's way to the kernels."""

from functools import cache

import numpy as np
import torch
from numba.core.registry import cpu_target
from torch import Tensor

from lightning_recon.physics.compiled import run_tasks, thread_count
from lightning_recon.physics.ct.backends.arguments import beam, spans, waves
from lightning_recon.physics.ct.backends.backward_kernel import unsmear_views
from lightning_recon.physics.ct.backends.interleaved import InterleavedProjector
from lightning_recon.physics.ct.backends.permuting import PermutingProjector
from lightning_recon.physics.ct.backends.plan import choose_plan
from lightning_recon.physics.ct.backends.reference import TorchBackend
from lightning_recon.physics.ct.geometry import Geometry

_PATHS = {"avx512": (16, "+avx512f"), "avx2": (8, "+avx2"), "portable": (4, None)}
"""For each instruction set, the floats in a register and the processor feature that it needs."""
_VIEWS_A_TASK = 16
Projector = PermutingProjector | InterleavedProjector


@cache
def cpu_paths() -> tuple[str, ...]:
    """The paths that numba can compile for this processor, fastest first."""
    features = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    return tuple(name for name, (_, feature) in _PATHS.items() if feature is None or feature in features)


def lanes_of(path: str) -> tuple[int, ...]:
    """The argument that gives a kernel the register width of this path."""
    return (0,) * _PATHS[path][0]


class CpuBackend(TorchBackend):
    def __init__(self, geometry: Geometry, path: str) -> None:
        super().__init__(geometry)
        self.plan = choose_plan(geometry, len(lanes_of(path)))
        self._made: dict[int, list[Projector]] = {}

    def project(self, images: Tensor) -> Tensor:
        return self._apply("project", images, self.geometry.data_shape)

    def backproject(self, sinograms: Tensor) -> Tensor:
        return self._apply("backproject", sinograms, self.geometry.image_shape)

    def smear(self, sinograms: Tensor) -> Tensor:
        return self._apply("smear", sinograms, self.geometry.image_shape)

    def unsmear(self, images: Tensor) -> Tensor:
        g, inputs = self.geometry, images.contiguous().numpy(force=True)
        outputs = np.empty((len(images), *g.data_shape), np.float32)

        def scatter(task: tuple[int, slice]) -> None:
            unsmear_views(inputs[task[0]], waves(g.angles[task[1]]), beam(g), outputs[task])

        shares = spans(len(g.angles), _VIEWS_A_TASK)
        run_tasks(scatter, [(index, views) for index in range(len(images)) for views in shares])
        return torch.from_numpy(outputs)

    def _apply(self, method: str, batch: Tensor, shape: tuple[int, int]) -> Tensor:
        """Apply a projector's `method` to a batch, and return results of this `shape`.

        Threads share out the groups of slices where there are many, and each group's work where there are few.
        """
        inputs = batch.contiguous().numpy(force=True)
        outputs = np.zeros((len(batch), *shape), np.float32)

        def apply(group: tuple[slice, list[Projector]]) -> None:
            slices, projectors = group
            for projector in projectors:
                getattr(projector, method)(inputs[slices], outputs[slices])

        groups = [
            (slices, self._projectors(slices.stop - slices.start)) for slices in self.plan.groups(len(batch))
        ]
        if len(groups) >= 4 * thread_count():
            run_tasks(apply, groups)
        else:
            for group in groups:
                apply(group)
        return torch.from_numpy(outputs)

    def _projectors(self, slices: int) -> list[Projector]:
        if slices not in self._made:
            stacks = [stack.repeated(slices, len(self.geometry.angles)) for stack in self.plan.stacks]
            lanes = (0,) * self.plan.permuted_lanes
            self._made[slices] = [
                PermutingProjector(stack, lanes) if lanes else InterleavedProjector(stack) for stack in stacks
            ]
        return self._made[slices]
