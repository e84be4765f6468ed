"""Gradients of any order for a linear map that is computed outside torch."""

from typing import Any

import torch
from torch import Tensor

from lightning_recon.physics.linear_algebra import Map


class LinearMap(torch.autograd.Function):
    """`apply(x, function, transpose)`, for functions that take any leading axes."""

    @staticmethod
    def forward(x: Tensor, function: Map, transpose: Map) -> Tensor:
        return function(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.maps = inputs[1:]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return LinearMap.apply(gradients[0], *reversed(ctx.maps)), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return LinearMap.apply(tangents[0], *ctx.maps)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], x: Tensor, *maps: Map) -> tuple[Tensor, int]:
        return LinearMap.apply(x.movedim(in_dims[0], 0), *maps), 0
