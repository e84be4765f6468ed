"""The relative-difference prior of emission tomography (Nuyts, Bequé, Dupont and Mortelmans, 2002)."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_recon.priors.edge_preserving import neighbour_pairs

Index = tuple[slice, ...]
_TINY = 1e-9
"""Over the largest value. It keeps the ratio of two empty pixels finite."""


@dataclass(frozen=True)
class RelativeDifference:
    """`weight` Σ (a - b)² / (a + b + `gamma` |a - b|) over pairs of neighbours, each over its distance.

    It is convex on non-negative images. Differences count relative to the activity, so hot and cold regions are
    smoothed alike, and a larger `gamma` spares edges more.
    """

    weight: float
    gamma: float

    def value(self, image: Tensor) -> float:
        terms = (
            nearness * (step * (step / scale)).sum(dtype=torch.float64)
            for _, _, nearness, step, scale in self._pairs(image)
        )
        return self.weight * float(sum(terms))

    def derivatives(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient, and a curvature with which all pixels can step at once.

        That is twice Huber's, slope over difference, because both pixels of a pair move (De Pierro).
        """
        gradient, curvature = torch.zeros_like(image), torch.zeros_like(image)
        for here, there, nearness, step, scale in self._pairs(image):
            inverse = scale.reciprocal_()
            for own, other, sign in ((here, there, 1), (there, here, -1)):
                stiffness = (image[other] * inverse).mul_(2).add_(1).mul_(inverse)
                gradient[own].addcmul_(stiffness, step, value=sign * nearness * self.weight)
                curvature[own].add_(stiffness, alpha=2 * nearness * self.weight)
        return gradient, curvature

    def _pairs(self, image: Tensor) -> Iterator[tuple[Index, Index, float, Tensor, Tensor]]:
        """Yield each of `neighbour_pairs` with its a - b and its denominator."""
        tiny = (_TINY * image.max()).clamp(min=1e-30)
        for here, there, nearness in neighbour_pairs(image.ndim):
            step = image[here] - image[there]
            scale = (image[here] + image[there]).add_(step.abs(), alpha=self.gamma).add_(tiny)
            yield here, there, nearness, step, scale
