"""What one slice's image leaves unexplained, and the words for that."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_recon.methods.base import Solution
from lightning_recon.physics.linear_algebra import norm
from lightning_recon.physics.operator import count_samples
from lightning_recon.physics.scan import Scan

NEAR_NOISE, _FAR_ABOVE_NOISE = 1.5, 3.0
"""Limits on the residual over the noise level."""
SMALL, _LARGE = 0.03, 0.2
"""Limits on the residual over the signal. Measured scans that are given rightly leave 1 to 3% in CT."""
_WORSE_THAN_DIRECT = 1.5
"""FBP and U-Nets do not try to fit the data, so a poor image must leave this many times what FBP leaves."""
_NEAR_DIRECT = 0.3
"""Filters and U-Nets change the direct inverse of an ordinary scan by less than this share."""
_MOST_GROWTH = 10
"""An image whose norm is this many times the direct inverse's has diverged."""
TRY_ANOTHER = "try another --method, or other --set values and --weights"


@dataclass(frozen=True)
class Finding:
    """The `level`, `cause` and `message` of a `Fit`."""

    level: str
    cause: str
    message: str


DIVERGED = Finding(
    "poor",
    "diverged",
    f"the image holds far more than the measurements do, so the method diverged; {TRY_ANOTHER}.",
)


class Residual:
    """One slice's data minus what its image predicts. With coils, `scan` is the one with the method's maps."""

    def __init__(self, scan: Scan, solution: Solution) -> None:
        self.original, self.solution = scan, solution
        self.scan, self.image = solution.with_maps or (scan, solution.image)

    @cached_property
    def data(self) -> Tensor:
        measured = self.scan.operator.measured_entries(self.scan.data.device)
        return self.scan.data if measured is None else self.scan.data * measured

    @cached_property
    def values(self) -> Tensor:
        if self.scan.coils:  # A method that uses no maps keeps every coil's samples as they are.
            return torch.zeros_like(self.data)
        return self.data - self.scan.operator(self.image).to(self.data.device)

    @cached_property
    def _weight_unit(self) -> float:
        """The weight of a typical sample that sees the object."""
        if self.scan.weights is None or not self.data.any():
            return 1.0
        return (norm(self.data * self.scan.weights.sqrt()) / norm(self.data)) ** 2 or 1.0

    @cached_property
    def weights(self) -> Tensor | None:
        """At most 1, so that rays through air do not decide, while samples that are hardly trusted count little."""
        return None if self.scan.weights is None else (self.scan.weights / self._weight_unit).clamp(max=1)

    def size(self, array: Tensor) -> float:
        """Return the weighted root mean square of an array in the shape of the data."""
        return norm(array if self.weights is None else array * self.weights.sqrt()) / self._count**0.5

    @cached_property
    def _count(self) -> int:
        coils = len(self.data) if self.scan.coils else 1
        return max(1, coils * count_samples(self.scan.operator, self.data.device))

    @cached_property
    def signal(self) -> float:
        return self.size(self.data)

    @cached_property
    def share(self) -> float:
        """The residual over the signal."""
        return self.size(self.values) / self.signal if self.signal else 0.0

    @cached_property
    def noise_share(self) -> float:
        """The noise level over the signal, or 0 if nothing tells it."""
        if self.scan.noise is not None:
            noise = self.scan.noise / self._weight_unit**0.5
        else:
            noise = self.scan.operator.estimate_noise(self.data, self.weights) or self.solution.estimates.get(
                "noise"
            )
        return noise / self.signal if noise and self.signal else 0.0

    @cached_property
    def _direct(self) -> Tensor:
        return self.scan.operator.direct(self.data)

    @property
    def direct_share(self) -> float:
        """The `share` that the direct inverse leaves."""
        return self.size(self.data - self.scan.operator(self._direct)) / self.signal

    def has_diverged(self) -> bool:
        """Whether the image is not finite, or far larger than the direct inverse."""
        if not (self.solution.image.isfinite().all() and math.isfinite(self.share)):
            return True
        return self.share > SMALL and norm(self.image) > _MOST_GROWTH * norm(self._direct)

    def is_like_direct(self) -> bool:
        """Whether the image is near the direct inverse, which a grid that is too small only crops."""
        return norm(self.image - self._direct) < _NEAR_DIRECT * norm(self._direct)

    def judge_image(self) -> Finding:
        """Return whether the image explains the data."""
        share = self.share
        amount = f"{share:.1%} of the signal"
        if share <= NEAR_NOISE * self.noise_share:
            return Finding("good", "", f"the image explains the measurements down to their noise ({amount}).")
        if share <= SMALL:
            return Finding("good", "", f"the image explains the measurements but for {amount}.")
        is_large = share > _LARGE and share > _FAR_ABOVE_NOISE * self.noise_share
        if is_large and share > _WORSE_THAN_DIRECT * self.direct_share:
            return Finding(
                "poor",
                "method",
                f"the image leaves {amount} unexplained, so the method over-smooths or has not converged; "
                f"{TRY_ANOTHER}.",
            )
        return Finding(
            "fair", "", f"the image leaves {amount} unexplained, so it may have artefacts or lack detail."
        )
