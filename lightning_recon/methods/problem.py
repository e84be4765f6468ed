"""One image's inverse problem, with the scales that every default is derived from."""

from dataclasses import dataclass, replace

from torch import Tensor

from lightning_recon.methods.noise_search import cross_validated_noise
from lightning_recon.methods.prior_weights import power_law_weight
from lightning_recon.physics.intensity import brightness
from lightning_recon.physics.linear_algebra import mean_of, norm, single_precision
from lightning_recon.physics.noise import LEAST_RELATIVE_NOISE
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.scan import Scan, modality_of
from lightning_recon.solvers.least_squares import LeastSquares

_LARGEST_WEIGHT = 6.0
"""The cap on a sample's weight. Rays through air can weigh hundreds, which slows the solvers and adds nothing."""
_CLEARLY_NEGATIVE = (4, 0.05)
"""A sample is clearly negative below that many noise levels plus that share of the largest sample."""
_NEGATIVE_SHARE = 0.01
"""Fewer clearly negative samples than this are put down to outliers."""


@dataclass(frozen=True)
class Problem:
    """The data term of one image, and what is estimated from it before any method runs.

    Attributes:
        start: a smooth first image.
        noise: standard deviation of a sample of weight 1 in `term`.
        brightness: the object's typical value.
        gain: the mean diagonal of AᴴA, which is how much the data say about one pixel.
    """

    term: LeastSquares
    start: Tensor
    noise: float
    brightness: float
    gain: float

    @classmethod
    def of(cls, scan: Scan, noise: float | None = None) -> "Problem":
        """Return one slice's problem. `noise` overrides the scan's level, for weights of about 1 in the object."""
        operator, data, weights, unit = scan.operator, scan.data, scan.weights, 1.0
        if (measured := operator.measured_entries(data.device)) is not None:
            data = data * measured
        if weights is None and scan.noise is None:
            weights = operator.estimate_weights(data)
        if weights is not None:
            # Rays through the object set the scale. Those through air count many more photons.
            unit = mean_of(weights * data.abs().square()) / (mean_of(data.abs().square()) or 1.0) or 1.0
            weights = weights / unit
        term = LeastSquares(operator, data, None if weights is None else weights.clamp(max=_LARGEST_WEIGHT))
        start = single_precision(operator.first_image(data))
        level = brightness(start) or 1.0
        if noise is None and scan.noise is not None:
            noise = scan.noise / unit**0.5
        if noise is None:
            least = LEAST_RELATIVE_NOISE * norm(data) / term.sample_count**0.5 or 1.0
            noise = operator.estimate_noise(data, weights)
            noise = cross_validated_noise(term, level, least) if noise is None else max(noise, least)
        return cls(term, start, noise, level, mean_of(term.spectrum) or 1.0)

    def with_term(self, term: LeastSquares) -> "Problem":
        """Return the problem of other data of the same object, with a start that has seen only those."""
        start = single_precision(term.operator.first_image(term.data))
        return replace(self, term=term, start=start, gain=mean_of(term.spectrum))

    @property
    def operator(self) -> Operator:
        return self.term.operator

    @property
    def modality(self) -> str:
        """ct, mri or image: the row to take from a method's table of fitted constants."""
        return modality_of(self.operator)

    @property
    def network_modality(self) -> str:
        return network_modality(self.start)

    @property
    def relative_noise(self) -> float:
        """The noise that one pixel would have if all others were known, divided by the brightness."""
        return self.noise / (self.gain**0.5 * self.brightness)

    def prior_weight(self, factor: float, power: float) -> float:
        return power_law_weight(factor, power, self.noise, self.gain, self.brightness)

    @property
    def looks_nonnegative(self) -> bool:
        """Whether the image may be held at zero or above: it is real, and hardly a sample is clearly negative."""
        data, (levels, share) = self.term.data, _CLEARLY_NEGATIVE
        if data.is_complex() or self.start.is_complex():
            return False
        return float((data < -(levels * self.noise + share * data.max())).float().mean()) < _NEGATIVE_SHARE


def network_modality(image: Tensor) -> str:
    """Return whose networks suit an image: MRI's take complex ones, and CT's real ones."""
    return "mri" if image.is_complex() else "ct"
