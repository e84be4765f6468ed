"""Cutting a Cartesian MRI problem into strips. A mask of columns treats all rows alike, so they can be solved alone."""

from typing import cast

import torch
from torch import Tensor

from lightning_recon.methods.problem import Problem
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.mri.fourier import to_image, to_kspace
from lightning_recon.solvers.least_squares import LeastSquares


def with_sampled_columns(problem: Problem) -> Problem:
    """Return the problem transposed if it leaves out rows of k-space, as the cascade's network then sees it."""
    term = problem.term
    if not term.operator.aliases_vertically():
        return problem
    weights = None if term.weights is None else _transposed(term.weights)
    return problem.with_term(
        LeastSquares(
            cast(CartesianFourier, term.operator).with_planes(_transposed), _transposed(term.data), weights
        )
    )


def strip(problem: Problem, rows: int, place: float) -> Problem:
    """Return the problem of `rows` image rows, or the whole one if its rows cannot be solved alone.

    `place` runs from 0 at the top to 1 at the bottom. The strip keeps the slice's noise level and brightness.
    """
    term, mask = problem.term, problem.operator.kspace_mask()
    if mask is None or len(mask) <= rows or term.weights is not None or not (mask == mask[:1]).all():
        return problem
    top = round(place * (len(mask) - rows))

    def cut(planes: Tensor) -> Tensor:
        return planes[..., top : top + rows, :].contiguous()

    data = to_kspace(cut(to_image(term.data))) * cut(mask).to(term.data.device)
    return problem.with_term(LeastSquares(cast(CartesianFourier, term.operator).with_planes(cut), data))


def _transposed(planes: Tensor) -> Tensor:
    return torch.transpose(planes, -2, -1).contiguous()
