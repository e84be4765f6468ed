"""Maximum-likelihood and penalised reconstruction from Poisson counts: section II of the review."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.emission.subsets import ordered_subsets, require_counts
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.needs import NON_NEGATIVE
from lightning_recon.physics.emission.counts import count_size
from lightning_recon.physics.emission.spect import FWHM_OVER_SIGMA
from lightning_recon.physics.linear_algebra import inner, mean_of
from lightning_recon.physics.probing import random_array
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.relative_difference import RelativeDifference
from lightning_recon.solvers.em import Counts, expectation_maximisation, total_sensitivity, uniform_image
from lightning_recon.solvers.history import History

# These four were fitted on training images, for PET and SPECT with 10⁴ to 2·10⁶ counts.
_STALLED = 0.35
"""Once the deviance falls more slowly than this power of the iteration's number, EM mostly fits noise."""
_LEAST_UPDATES = 12
"""With very few counts noise is most of the deviance, which then stalls before the object has formed."""
_SMOOTHING, _WEIGHT = (2.0, 0.4), (2.4, 1.4)
"""Factor and power of the relative noise, in the laws of the filter's width and of the prior's weight."""

_MOST_UPDATES, _UPDATES_WITH_PRIOR, _LEAST_PASSES = 200, 100, 12
_COARSE_WIDTH = 4.0
"""Pixels of FWHM by which an image is smoothed before scales are taken from it."""


@dataclass(frozen=True)
class Mlem(Method):
    """Expectation maximisation for Poisson counts, as in PET and SPECT: MLEM, OSEM, or either with a prior.

    Attributes:
        iterations: passes over all data. Without a prior, by default twice as many as the likelihood takes to stall.
        subsets: ordered subsets of the views. Each updates the image, so a pass does about that many iterations' work.
        smoothing: FWHM in pixels of a Gaussian that filters the result and keeps its counts. By default it follows
            the noise, unless there is a prior or `iterations` is given.
        weight: of the prior, against the negative log-likelihood.
        strength: multiplies the weight. Above 1 gives smoother images.
        gamma: of the relative-difference prior. A larger one spares edges more.
    """

    operators = NON_NEGATIVE
    footprint = Footprint(images=6, data=6)
    iterations: int | None = None
    subsets: int = 1
    smoothing: float | None = None
    prior: Literal["none", "relative-difference"] = "none"
    weight: float | None = None
    strength: float = 1.0
    gamma: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prior == "none" and (self.weight, self.strength, self.gamma) != (
            None,
            Mlem.strength,
            Mlem.gamma,
        ):
            raise InputError("weight, strength and gamma are the prior's; also set prior=relative-difference")

    def __call__(self, scan: Scan, library: Library) -> Solution:
        require_counts(scan)
        subsets, has_prior = ordered_subsets(scan, self.subsets), self.prior != "none"
        if not (start := uniform_image(subsets)).any():
            raise InputError("no counts lie where the image can send any; check the geometry and the weights")
        if has_prior or self.iterations is None:
            image, history = expectation_maximisation(
                subsets, start, self._passes(_MOST_UPDATES), should_stop=self._has_fitted_the_object
            )
        else:
            image, history = expectation_maximisation(subsets, start, self.iterations)
        scales, estimates, width = CountScales.of(subsets, image), {}, self.smoothing
        if has_prior:
            weight = self.strength * (self.weight or scales.stiffness * scales.law(*_WEIGHT))
            passes = self.iterations or self._passes(_UPDATES_WITH_PRIOR)
            image, history = expectation_maximisation(
                subsets, image, passes, RelativeDifference(weight, self.gamma)
            )
            estimates["weight"] = weight
        elif width is None and self.iterations is None:
            width = scales.law(*_SMOOTHING)
        if width:
            image = smoothed(image, width, total_sensitivity(subsets))
        estimates |= {
            "iterations": len(history.series["change"]),
            "smoothing": width or 0.0,
            "noise": scales.noise,
        }
        return Solution(image, estimates, dict(history.series))

    def _passes(self, updates: int) -> int:
        return max(math.ceil(updates / self.subsets), _LEAST_PASSES)

    def _has_fitted_the_object(self, history: History) -> bool:
        """Whether the deviance stalled half of the iterations ago. The filter removes the noise added since."""
        deviances = np.maximum(history.series["deviance"], 1e-30)
        done = len(deviances)
        powers = -np.diff(np.log(deviances)) / np.diff(np.log(np.arange(1, done + 1)))
        return done * self.subsets >= _LEAST_UPDATES and bool((powers[: done // 2] < _STALLED).any())


@dataclass(frozen=True)
class CountScales:
    """How much the counts say about an image, from which the defaults follow for any operator.

    Attributes:
        noise: the root mean square of the samples' noise.
        relative_noise: the noise that a pixel of the object would have if all others were known, over its value.
        stiffness: that pixel's value times the curvature of the negative log-likelihood in it.
    """

    noise: float
    relative_noise: float
    stiffness: float

    @classmethod
    def of(cls, subsets: Sequence[Counts], image: Tensor) -> "CountScales":
        """`image` must fit the data about as well as their noise allows."""
        data = torch.cat([part.data[part.used > 0] for part in subsets])
        unit = mean_of(data)  # Keeps the squares within single precision.
        if (size := count_size(data)) is None:  # The counts were corrected, so their scatter must tell.
            residuals = [(part.project(image) - part.data) / unit for part in subsets]
            size = unit * sum(inner(one, one) for one in residuals) / len(data)
        coarse = smoothed(image, _COARSE_WIDTH, total_sensitivity(subsets))
        # With random signs, this sums each pixel's curvature times its squared value (Hutchinson's estimate).
        probe = coarse * random_array(coarse.shape, coarse.dtype, coarse.device, 0).sign()
        responses = [
            part.project(probe) / part.mean(coarse).clamp(min=1e-3 * unit).sqrt() for part in subsets
        ]
        information = sum(inner(one, one) for one in responses)
        total = mean_of(coarse) * coarse.numel()
        object_pixels = 1 / inner(coarse / total, coarse / total)
        return cls(math.sqrt(size * unit), math.sqrt(size * object_pixels / information), information / total)

    def law(self, factor: float, power: float) -> float:
        return factor * self.relative_noise**power


def smoothed(image: Tensor, width: float, sensitivity: Tensor) -> Tensor:
    """Filter the pixels that are seen with a Gaussian of that FWHM, and keep the counts that the image gives."""
    seen = sensitivity > 0
    both = torch.stack([image, seen.to(image.dtype)])
    for side in image.shape:  # Each product moves the filtered axis last, so all end up in their places.
        places = torch.arange(side, device=image.device) * (FWHM_OVER_SIGMA / max(width, 0.01))
        exponents = (places[:, None] - places).square() / 2
        both = torch.tensordot(both, torch.where(exponents < 18, (-exponents).exp(), 0.0), ([1], [0]))
    filtered = torch.where(seen, both[0] / both[1], 0.0)
    return filtered * (inner(image, sensitivity) / inner(filtered, sensitivity))
