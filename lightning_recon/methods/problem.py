"""One slice's inverse problem, with the scales that every default is derived from."""

from dataclasses import dataclass

from torch import Tensor

from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.physics.intensity import brightness
from lightning_recon.physics.scan import Scan
from lightning_recon.solvers.history import norm
from lightning_recon.solvers.least_squares import LeastSquares

_CLEANEST = 1e-3
"""No model fits measurements better than about 60 dB, so no estimate of the noise is lower."""
_HEAVIEST = 6.0
"""Rays through air can weigh hundreds of times more. That slows the solvers and adds nothing."""


@dataclass(frozen=True)
class Problem:
    """Attributes:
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
        """`noise` overrides the scan's own, and is for the normalised weights."""
        operator, data, weights, unit = scan.operator, scan.data, scan.weights, 1.0
        if weights is None and scan.noise is None:
            weights = operator.estimate_weights(data)
        if weights is not None:
            # Rays through the object set the scale. Those through air count many more photons.
            unit = float((weights * data.abs().square()).sum() / data.abs().square().sum()) or 1.0
            weights = weights / unit
        if noise is None and scan.noise is not None:
            noise = scan.noise / unit**0.5
        if noise is None:
            floor = _CLEANEST * norm(data) / operator.sample_count**0.5
            noise = max(operator.estimate_noise(data, weights), floor) or 1.0
        term = LeastSquares(operator, data, None if weights is None else weights.clamp(max=_HEAVIEST))
        start = first_image(term)
        return cls(term, start, noise, brightness(start) or 1.0, float(term.spectrum.mean()) or 1.0)

    @property
    def modality(self) -> str:
        return self.term.operator.modality

    @property
    def relative_noise(self) -> float:
        """The noise that one pixel would have if all others were known, over the brightness."""
        return self.noise / (self.gain**0.5 * self.brightness)

    @property
    def lacks_wedge(self) -> bool:
        return isinstance(self.term.operator, RayTransform) and not self.term.operator.is_complete

    def prior_weight(self, factor: float, power: float) -> float:
        """The law that the weights of l1 penalties follow. Its constants are fitted on training images."""
        return factor * self.gain * self.brightness * self.relative_noise**power

    @property
    def looks_nonnegative(self) -> bool:
        """Attenuation is never negative, unless line integrals lie well below zero."""
        data = self.term.data
        if data.is_complex():
            return False
        return float((data < -(4 * self.noise + 0.05 * data.max())).float().mean()) < 0.01


def first_image(term: LeastSquares) -> Tensor:
    if isinstance(term.operator, RayTransform):
        return term.operator.fbp(term.data, "hann", 0.3)
    return term.operator.direct(term.data)
