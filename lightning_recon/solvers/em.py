"""Expectation maximisation for Poisson counts y with mean Ax, where A has no negative entry.

Without a prior it is MLEM (Shepp and Vardi, 1982) or, with subsets, OSEM (Hudson and Larkin, 1994):

    x ← x Aᵀ(y / Ax) / Aᵀ1

With a prior R it is the same step written as a scaled gradient, which then takes R's gradient and curvature too
(Nuyts et al., 2002). With subsets that step shrinks, so that it converges, as in BSREM (Ahn and Fessler, 2003):

    x ← x + step (Aᵀ(y / Ax) - Aᵀ1 - R'(x)) / (Aᵀ1 / x + R''(x))
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from lightning_recon.physics.linear_algebra import single_precision
from lightning_recon.physics.operator import Samples
from lightning_recon.solvers.history import History

_ROUNDING = 1e-6
"""A projection or back-projection below this share of the largest is taken as rounding."""
_LEAST_VALUE = 1e-8
"""Over the largest pixel. Updates multiply, so a pixel at zero could never come back."""
_FULL_STEPS = 8
"""With a prior and subsets, the step is halved after this many iterations."""


class SmoothPrior(Protocol):
    def value(self, image: Tensor) -> float: ...

    def derivatives(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Each pixel's slope, and a curvature to size its step by."""
        ...


class Counts:
    """One subset of the data. Samples of weight 0, and those that no pixel reaches, are left out."""

    def __init__(self, samples: Samples) -> None:
        self.operator = samples.operator
        reach = single_precision(self.operator(samples.data.new_ones(tuple(self.operator.image_shape))))
        used = reach > _ROUNDING * reach.max()
        self.used = (used if samples.weights is None else used & (samples.weights > 0)).to(samples.data.dtype)
        self.data = samples.data * self.used

    @cached_property
    def sensitivity(self) -> Tensor:
        """Aᵀ1: the counts that each pixel gives for a value of 1."""
        values = self.back_project(self.used)
        return values * (values > _ROUNDING * values.max())

    def project(self, image: Tensor) -> Tensor:
        return single_precision(self.operator(image)) * self.used

    def back_project(self, data: Tensor) -> Tensor:
        return single_precision(self.operator.adjoint(data)).relu()

    def mean(self, image: Tensor) -> Tensor:
        """Return Ax, kept above its rounding so that it can be divided by."""
        mean = self.project(image)
        return mean.clamp(min=(_ROUNDING * mean.max()).clamp(min=1e-30))


def total_sensitivity(subsets: Sequence[Counts]) -> Tensor:
    return torch.stack([part.sensitivity for part in subsets]).sum(dim=0)


def uniform_image(subsets: Sequence[Counts]) -> Tensor:
    """Return the image that is flat wherever it is seen, and gives as many counts as were measured."""
    sensitivity = total_sensitivity(subsets)
    return (sensitivity > 0) * (_sum([part.data for part in subsets]) / (_sum([sensitivity]) or 1.0))


def expectation_maximisation(
    subsets: Sequence[Counts],
    start: Tensor,
    iterations: int,
    prior: SmoothPrior | None = None,
    should_stop: Callable[[History], bool] | None = None,
) -> tuple[Tensor, History]:
    """Return the image after `iterations` passes over all subsets, or fewer if `should_stop` says so.

    The history has, after each pass, `log_likelihood` Σ y log Ax - Ax, the `deviance`, which is twice its distance
    from that of a perfect fit, and the `expected_counts` Σ Ax. A prior adds `objective`: half the deviance plus R.
    """
    history, x, count = History(), start, len(subsets)
    share = total_sensitivity(subsets) / count
    seen, first_mean = share > 0, subsets[0].mean(x)
    perfect = _sum([part.data.double().xlogy(part.data.double()) - part.data for part in subsets])
    for iteration in range(iterations):
        previous, step = x, 1.0 if count == 1 else _FULL_STEPS / (_FULL_STEPS + iteration)
        for part in subsets:
            ratios = part.back_project(part.data / (first_mean if part is subsets[0] else part.mean(x)))
            if prior is None:
                x = torch.where(part.sensitivity > 0, x * (ratios / part.sensitivity), x)
            else:
                slope, curvature = prior.derivatives(x)
                ascent = (ratios - part.sensitivity - slope / count) / (share + x * curvature / count)
                x = torch.where(seen, x * (1 + step * ascent), 0.0)
            x = x.clamp(min=_LEAST_VALUE * x.max()) * seen
        means = [part.mean(x) for part in subsets]
        first_mean = means[0]
        expected = _sum([mean * part.used for part, mean in zip(subsets, means, strict=True)])
        logs = [part.data * mean.double().log() for part, mean in zip(subsets, means, strict=True)]
        likelihood = _sum(logs) - expected
        values = {
            "log_likelihood": likelihood,
            "deviance": 2 * (perfect - likelihood),
            "expected_counts": expected,
        }
        if prior is not None:
            values["objective"] = perfect - likelihood + prior.value(x)
        if history.converged(x, previous, **values) or (should_stop is not None and should_stop(history)):
            break
    return x, history


def _sum(arrays: Sequence[Tensor]) -> float:
    return float(torch.stack([one.sum(dtype=torch.float64) for one in arrays]).sum())
