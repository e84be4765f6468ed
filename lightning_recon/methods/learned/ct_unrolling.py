"""The cascade on CT: how it starts on each kind of scan, and the memory that its stages share.

As in `unrolling`, all constants here are part of what trained weights expect.
"""

from dataclasses import dataclass, replace
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.methods.learned.unrolling import Step, Unrolling
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import rough_tv
from lightning_recon.networks.base import Network
from lightning_recon.networks.cascade import CascadeNet
from lightning_recon.networks.resunet import Memory
from lightning_recon.physics.linear_algebra import inner_on_device, root_mean_square
from lightning_recon.physics.scan import center_crop
from lightning_recon.solvers.least_squares import LeastSquares

_COARSE_SIDE = 128
"""A wedge is first filled on an image of about this size, all of which the network sees at once."""
_COARSE_MISFIT = 3e-3
"""The least noise of a binned scan, relative to its data. It stands for what coarse pixels cannot express."""
_TV_ITERATIONS = 5
"""The iterations of TV that sparse views start from."""
_WEDGE_TV_ITERATIONS, _WEDGE_STEP_LENGTH, _WEDGE_CG_STEPS = 60, 4, 6
"""The arguments of `rough_tv` for a missing wedge, whose low frequencies only long, exact steps bring out."""
_MORE_WEDGE_STAGES = 1
_LEAST_LOCAL_WEIGHT = 0.02
"""The floor of `_local_weight`."""
_BLOCK, _FAINTEST = 4, 0.02
"""A block of pixels belongs to the object if its mean is above that share of the brightness."""
_FLIPS = (((-2, -1), ()), ((-2,), (-1,)))
"""The axes to flip in even and in odd stages, of a plain run and of a mirrored one."""
_MARGIN = 4
"""The fewest pixels that are kept around the object."""


@dataclass(frozen=True)
class Box:
    """The part of the image that the network looks at. Its corners lie on the network's coarsest grid."""

    top: int
    bottom: int
    left: int
    right: int

    def cut(self, planes: Tensor, scale: int = 1, inside: "Box | None" = None) -> Tensor:
        """Return the box's part of planes that have `scale` times larger pixels and cover `inside`."""
        top, left = (0, 0) if inside is None else (inside.top, inside.left)
        rows = slice((self.top - top) // scale, (self.bottom - top) // scale)
        return planes[..., rows, (self.left - left) // scale : (self.right - left) // scale]

    def flipped(self, axes: tuple[int, ...]) -> "Box":
        """Return the box mirrored about the origin, to `cut` flipped planes `inside` a box that is flipped alike."""
        rows = (-self.bottom, -self.top) if -2 in axes else (self.top, self.bottom)
        return Box(*rows, *((-self.right, -self.left) if -1 in axes else (self.left, self.right)))


class CtUnrolling(Unrolling):
    """The state of the cascade on one CT slice. Its first stage is the start, which is not learned.

    A dense scan starts from FBP, and its data steps project once. Other scans start from a few iterations of TV.

    Args:
        coarse_image: the result of `coarse_problem`, to begin from.
        mirrored: whether the network sees everything mirrored.
    """

    def __init__(
        self,
        problem: Problem,
        network: Network,
        coarse_image: Tensor | None = None,
        mirrored: bool = False,
    ) -> None:
        term, operator = problem.term, problem.operator
        self.is_dense, self._is_mirrored = operator.is_dense(), mirrored
        self._fills_wedge = operator.lacks_wedge() and coarse_image is None
        if self.is_dense:
            start = operator.unet_input(term.data)
        elif self._fills_wedge:
            start = rough_tv(
                problem, _WEDGE_TV_ITERATIONS, problem.looks_nonnegative, _WEDGE_STEP_LENGTH, _WEDGE_CG_STEPS
            )
        elif coarse_image is None:
            start = rough_tv(problem, _TV_ITERATIONS, problem.looks_nonnegative)
        else:
            enlarged = _enlarged(coarse_image.detach(), problem.start.shape)
            start = rough_tv(replace(problem, start=enlarged), _TV_ITERATIONS, problem.looks_nonnegative)
        super().__init__(problem, network, start)
        if operator.lacks_wedge():
            self.recipe = replace(
                self.recipe, cg_steps=_WEDGE_CG_STEPS if self._fills_wedge else _WEDGE_CG_STEPS // 2
            )
        few = operator.few_views(term.data, term.weights)
        self._few = LeastSquares(few.operator, few.data, few.weights, term.spectrum)
        self._local_weight = _local_weight(self._few, start)
        self._kind = start.new_tensor([self.is_dense, coarse_image is not None])
        self._memories: list[tuple[Memory, Box | None]] = [([], None), ([], None)]
        self._box: Box | None = None

    @property
    def result(self) -> Tensor:
        """The mean of the last two learned stages, which saw the image both ways up."""
        return self.image if self.stage < 3 else (self.x + self._previous) * (self.unit / 2)

    def last_stage(self, stages: int) -> int:
        """Return where to stop, for a network that takes `stages` on sparse views."""
        if self.is_dense:
            return stages // 2 + 1
        return stages + _MORE_WEDGE_STAGES * self._fills_wedge

    def _corrections(self, descent: Tensor, smooth_penalty: float) -> tuple[Tensor, Tensor]:
        """Return the sharp correction and the smooth one. A dense scan gets them without CG.

        There AᴴWA is close to a filter between two scalings, and a few views give the step's length.
        """
        if not self.is_dense:
            return super()._corrections(descent, smooth_penalty)
        term, root = self.problem.term, self._local_weight.rsqrt()
        sharp, smooth = (
            root * term.approximate_inverse(root * descent, penalty)
            for penalty in (self._penalty, smooth_penalty)
        )
        projected = self._few.forward(sharp.detach())
        curvature = inner_on_device(projected, self._few.weigh(projected)) * (
            term.sample_count / self._few.sample_count
        ) + self._penalty * inner_on_device(sharp, sharp * self._local_weight)
        return sharp * (inner_on_device(sharp, descent) / curvature.clamp(min=1e-30)), smooth

    def data_step(self) -> Step:
        step = super().data_step()
        features = torch.cat([step.features, self._local_weight.log()[None] / 2])
        return replace(step, features=features, conditions=torch.cat([step.conditions, self._kind]))

    def advance(self, step: Step, mirrors: int = 1) -> None:
        """Take the learned step. The memory ties it to one mirror image, so `mirrors` has no effect.

        Every other stage sees the image upside down, so that the network's errors do not add up. Each of the two
        ways has a memory of its own, which is kept the way up that the network saw it.
        """
        network = cast(CascadeNet, self.network)
        box = self._shrunk_box(network.body.multiple)
        features = box.cut(step.features)[None]
        height, width = features.shape[-2:]
        if any(spare := (0, box.right - box.left - width, 0, box.bottom - box.top - height)):
            features = F.pad(features, spare, mode="replicate")
        (memory, memory_box), seen = self._memories[self.stage % 2], box.flipped(self._flips)
        memory = [seen.cut(planes, 2 << level, memory_box) for level, planes in enumerate(memory)]
        features = self._mirrored(features)
        update, memory = network.recall(features, step.conditions[None], memory)
        self._memories[self.stage % 2], self._box = (memory, seen), box
        x = self.x.clone()
        box.cut(x).copy_(box.cut(step.base) + step.scale * self._mirrored(update)[0, :height, :width])
        self.x, self._previous = x.relu() if self.nonnegative else x, self.x
        self.stage += 1

    @property
    def _flips(self) -> tuple[int, ...]:
        return _FLIPS[self._is_mirrored][self.stage % 2]

    def _mirrored(self, planes: Tensor) -> Tensor:
        return planes.flip(self._flips) if self._flips else planes

    def _shrunk_box(self, multiple: int) -> Box:
        """Return the part of the image for the network: at first all, then the object once the air is cleared."""
        if self._box is None:
            height, width = (side + -side % multiple for side in self.x.shape)
            return Box(0, height, 0, width)
        if not self.nonnegative or self._fills_wedge or self.stage > 2:
            return self._box
        solid = (F.avg_pool2d(self.x.detach()[None], _BLOCK, ceil_mode=True)[0] > _FAINTEST).cpu()
        if not solid.any():
            return self._box
        (top, bottom), (left, right) = (
            (solid.any(dim=axis).nonzero()[[0, -1], 0] * _BLOCK).tolist() for axis in (1, 0)
        )
        top, left = (max(0, first - _MARGIN) // multiple * multiple for first in (top, left))
        bottom, right = (-(-(last + _BLOCK + _MARGIN) // multiple) * multiple for last in (bottom, right))
        return Box(top, min(bottom, self._box.bottom), left, min(right, self._box.right))


def coarse_problem(problem: Problem) -> Problem | None:
    """Return the binned scan on which a wedge is filled first, or `None` if there is no need."""
    term, factor = problem.term, _coarsening(problem.start.shape)
    if factor < 2 or not problem.operator.lacks_wedge():
        return None
    if (binned := problem.operator.binned_samples(term.data, term.weights, factor)) is None:
        return None
    noise = max(problem.noise / factor**0.5, _COARSE_MISFIT * root_mean_square(binned.data))
    return replace(problem, noise=noise).with_term(LeastSquares(binned.operator, binned.data, binned.weights))


def shrunk(image: Tensor) -> Tensor:
    """Return what `coarse_problem` should give for this true image."""
    factor = _coarsening(image.shape)
    below, right = (-side % factor for side in image.shape)
    padded = F.pad(image, (right - right // 2, right // 2, below - below // 2, below // 2))
    return F.avg_pool2d(padded[None], factor)[0]


def _coarsening(shape: tuple[int, ...]) -> int:
    return round(max(shape) / _COARSE_SIDE)


def _enlarged(coarse: Tensor, shape: tuple[int, ...]) -> Tensor:
    fine = F.interpolate(coarse[None, None], scale_factor=_coarsening(shape), mode="bilinear")[0, 0]
    return center_crop(fine, (shape[0], shape[1])).contiguous()


def _local_weight(term: LeastSquares, like: Tensor) -> Tensor:
    """Return the root mean square of the weights of the rays through each pixel."""
    if term.weights is None:
        return torch.ones_like(like)
    total, count = term.adjoint(term.weights.square()), term.adjoint(torch.ones_like(term.weights))
    return torch.where(count > 0, total / count, 1).clamp(min=_LEAST_LOCAL_WEIGHT**2).sqrt()
