"""A scan's data term in the units and layout that the unrolled networks work in, whatever its operator."""

import math

import torch
from torch import Tensor

from lightning_recon.methods.problem import Problem
from lightning_recon.networks.base import from_channels, to_channels
from lightning_recon.physics.ct.autograd import LinearMap
from lightning_recon.physics.intensity import unit_of
from lightning_recon.physics.linear_algebra import (
    Map,
    conjugate_gradient_on_device,
    divide_spectrum,
    norm,
)
from lightning_recon.physics.probing import random_array

_FLOOR = 0.5
"""Added to the spectrum that preconditions the gradient, over its mean. Frequencies below it are hardly measured."""
_POWER_STEPS = 8
"""They come within about a fifth of the largest eigenvalue, and a step of up to twice its inverse is stable."""
_CG_STEPS, _CG_TOLERANCE = 2, 1e-4


class ScaledTerm:
    """The `DataTerm` of a problem. Trained weights expect its constants as they are.

    Gradients are preconditioned, because ten plain steps would hardly move a CT image's detail. For single-coil
    Cartesian MRI that changes nothing. Training differentiates the operator by its adjoint, so it may be NumPy code.
    """

    def __init__(self, problem: Problem) -> None:
        term = self._term = problem.term
        self._gain, self._unit = problem.gain, unit_of(problem.start)
        self._nonnegative = problem.looks_nonnegative
        # Networks are trained on artefacts that run along the rows.
        self._transposed = term.operator.aliases_vertically()
        self._spectrum = term.spectrum / self._gain
        self._data = term.data / self._unit
        self._back_projection = term.back_projection / (self._unit * self._gain)
        self._sample_size = math.sqrt(self._gain * problem.start.numel() / term.sample_count)
        self.start = self.planes(problem.start)
        vector = random_array(problem.start.shape, problem.start.dtype, problem.start.device, 0)
        for _ in range(_POWER_STEPS):
            vector = divide_spectrum(self._normal(vector / norm(vector)), self._spectrum + _FLOOR)
        self._preconditioner = (self._spectrum + _FLOOR) * norm(vector)

    def planes(self, image: Tensor) -> Tensor:
        """Return an image or volume in the operator's units as `(planes, parts, H, W)` of brightness 1."""
        return self._to_planes(image / self._unit)

    def image(self, planes: Tensor) -> Tensor:
        """The inverse of `planes`."""
        return self._from_planes(planes) * self._unit

    def residual(self, x: Tensor) -> Tensor:
        projected = _linear(self._from_planes(x), self._term.forward, self._term.adjoint)
        residual = torch.atleast_2d(self._term.weigh(projected - self._data) / self._sample_size)
        return self._to_planes(residual).flatten(0, 1)[:, None]

    def back_project(self, residual: Tensor) -> Tensor:
        parts = residual[:, 0].unflatten(0, (-1, 2 if self._data.is_complex() else 1))
        data = self._from_planes(parts, self._data.shape) * (self._sample_size / self._gain)
        return self._preconditioned(_linear(data, self._term.adjoint, self._term.forward))

    def gradient(self, x: Tensor) -> Tensor:
        return self._preconditioned(self._normal(self._from_planes(x)) - self._back_projection)

    def proximal(self, v: Tensor, penalty: Tensor, start: Tensor) -> Tensor:
        pull = penalty * self._from_planes(v - start)
        correction, _ = conjugate_gradient_on_device(
            lambda x: self._normal(x) + penalty * x,
            pull + self._back_projection - self._normal(self._from_planes(start)),
            _CG_STEPS,
            _CG_TOLERANCE,
            lambda x: divide_spectrum(x, self._spectrum + penalty),
        )
        return start + self._to_planes(correction)

    def constrain(self, x: Tensor) -> Tensor:
        return x.relu() if self._nonnegative else x

    def _normal(self, image: Tensor) -> Tensor:
        return _linear(image, self._term.normal, self._term.normal) / self._gain

    def _preconditioned(self, gradient: Tensor) -> Tensor:
        return self._to_planes(divide_spectrum(gradient, self._preconditioner))

    def _to_planes(self, array: Tensor) -> Tensor:
        planes = to_channels(array.reshape(-1, *array.shape[-2:]))
        return (planes.mT if self._transposed else planes).contiguous()

    def _from_planes(self, planes: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
        array = from_channels(planes.mT if self._transposed else planes)
        return array.reshape(shape or tuple(self._term.operator.image_shape))


def _linear(x: Tensor, function: Map, adjoint: Map) -> Tensor:
    """Return `function(x)`, whose gradient is taken by `adjoint`."""
    if not x.requires_grad:
        return function(x)
    return LinearMap.apply(x, lambda one: function(one.detach()), lambda one: adjoint(one.detach()))
