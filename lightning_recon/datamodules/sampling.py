"""The ranges that simulated measurements are drawn from."""

import math
from dataclasses import dataclass

import numpy as np

from lightning_recon.errors import InputError, require_positive
from lightning_recon.physics.simulation import CtProtocol, MriProtocol, ScanProtocol


@dataclass(frozen=True)
class Sampling:
    """How measurements are simulated. A pair `[low, high]` is a range to draw from.

    Views, photons and acceleration are drawn evenly in their logarithm.

    Attributes:
        views: CT views.
        arc: degrees that the views cover; by default 180, or 360 for a fan beam.
        start: the first view's angle in degrees.
        fan: distances from the axis to the source and to the detector in pixels, for a fan beam.
        photons: photons a ray, for Poisson noise.
        acceleration: MRI undersampling factor.
        mask: random, equispaced, uniform, lines or points, or a list to draw from.
        center_fraction: the share of k-space columns in the fully sampled centre.
        snr: input SNR in dB of white Gaussian noise; null for none.
        share: in a list of samplings, how often this one is drawn.
        coils: receive coils to simulate in training, whose maps are then estimated as for a measured scan.
        partial_fourier: the share of k-space's columns that is covered, above 0.5.
    """

    views: int | tuple[int, int] = 60
    arc: float | tuple[float, float] | None = None
    start: float | tuple[float, float] = 0.0
    fan: tuple[float, float] | None = None
    photons: float | tuple[float, float] | None = None
    acceleration: float | tuple[float, float] = 4.0
    mask: str | list[str] = "random"
    center_fraction: float | None = None
    snr: float | tuple[float, float] | None = 40.0
    share: float = 1.0
    coils: int | tuple[int, int] = 1
    partial_fourier: float | tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name in ("views", "photons", "acceleration", "share", "coils"):
            if (span := getattr(self, name)) is not None:
                require_positive(name, float(np.min(span)))
        if self.partial_fourier is not None and not all(
            0.5 < one <= 1 for one in np.ravel(self.partial_fourier)
        ):
            raise InputError(f"partial_fourier is {self.partial_fourier}; give a share above 0.5 and up to 1")


Samplings = Sampling | list[Sampling]


def draw(samplings: Samplings, modality: str, rng: np.random.Generator) -> ScanProtocol:
    options = samplings if isinstance(samplings, list) else [samplings]
    shares = np.array([option.share for option in options])
    s = options[rng.choice(len(options), p=shares / shares.sum())]

    def within(span: float | tuple[float, float], logarithmic: bool = False) -> float:
        if not isinstance(span, tuple | list):
            return span
        low, high = sorted(map(math.log, span) if logarithmic else span)
        return math.exp(rng.uniform(low, high)) if logarithmic else float(rng.uniform(low, high))

    snr = None if s.snr is None else within(s.snr)
    if modality == "mri":
        mask = s.mask if isinstance(s.mask, str) else str(rng.choice(s.mask))
        acceleration = within(s.acceleration, True)
        covered = None if s.partial_fourier is None else within(s.partial_fourier)
        return MriProtocol(
            acceleration, mask, s.center_fraction, snr, False, covered, round(within(s.coils, True))
        )
    arc = None if s.arc is None else within(s.arc)
    photons = None if s.photons is None else within(s.photons, True)
    return CtProtocol(round(within(s.views, True)), arc, within(s.start), fan=s.fan, snr=snr, photons=photons)
