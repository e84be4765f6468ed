"""Negative log-likelihoods of line integrals, as potentials for `descend`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_recon.physics.linear_algebra import inner


@dataclass(frozen=True)
class Gaussian:
    """Weighted least squares: the sum of `weights` * (u - `data`)² / 2."""

    data: Tensor
    weights: Tensor

    def value(self, u: Tensor) -> float:
        residual = (u - self.data).double()
        return inner(residual, self.weights * residual) / 2

    def derivatives(self, u: Tensor) -> tuple[Tensor, Tensor]:
        return self.weights * (u - self.data), self.weights


@dataclass(frozen=True)
class ShiftedPoisson:
    """Counts plus the electronic noise's variance are taken as Poisson.

    Attributes:
        data: the measured line integrals, at which the mean would equal `counts`.
        attenuation: the logarithmic loss of photons in a line integral of 1.
        shift: the electronic noise's variance, in squared photons.
        scale: multiplies the negative log-likelihood.
    """

    data: Tensor
    counts: Tensor
    attenuation: float
    shift: float
    scale: float

    def _excess(self, u: Tensor) -> Tensor:
        """Return the mean count at line integrals `u`, less the measured count."""
        return self.counts * torch.expm1((self.attenuation * (self.data - u).double()).clamp(-30, 30))

    def value(self, u: Tensor) -> float:
        excess, shifted = self._excess(u), (self.counts + self.shift).clamp(min=1e-12)
        return self.scale * float((excess - shifted * (excess / shifted).log1p()).sum())

    def derivatives(self, u: Tensor) -> tuple[Tensor, Tensor]:
        excess = self._excess(u)
        mean = excess + self.counts
        share = mean / (mean + self.shift).clamp(min=1e-12)
        slope = -self.scale * self.attenuation * share * excess
        return slope.to(u), (self.scale * self.attenuation**2 * share * mean).to(u)
