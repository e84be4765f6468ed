"""The ranges that simulated measurements are drawn from."""

from dataclasses import dataclass

import numpy as np

from lightning_recon.physics.simulation import Acquisition, CtAcquisition, MriAcquisition


@dataclass(frozen=True)
class Sampling:
    """How measurements are simulated. A pair `[low, high]` is a range to draw from.

    Attributes:
        views: CT views.
        arc: degrees that the views cover; by default 180, or 360 for a fan beam.
        fan: distances from the axis to the source and to the detector in pixels, for a fan beam.
        photons: photons a ray, for Poisson noise.
        acceleration: MRI undersampling factor.
        mask: random, equispaced, uniform or lines, or a list to draw from.
        center_fraction: the share of k-space columns in the fully sampled centre.
        snr: input SNR in dB of white Gaussian noise; null for none.
    """

    views: int | tuple[int, int] = 60
    arc: float | tuple[float, float] | None = None
    fan: tuple[float, float] | None = None
    photons: float | tuple[float, float] | None = None
    acceleration: float | tuple[float, float] = 4.0
    mask: str | list[str] = "random"
    center_fraction: float | None = None
    snr: float | tuple[float, float] | None = 40.0

    def draw(self, modality: str, rng: np.random.Generator) -> Acquisition:
        def within(span: float | tuple[float, float]) -> float:
            return float(rng.uniform(min(span), max(span))) if isinstance(span, tuple | list) else span

        snr, arc, photons = (
            None if span is None else within(span) for span in (self.snr, self.arc, self.photons)
        )
        if modality == "ct":
            return CtAcquisition(round(within(self.views)), arc, fan=self.fan, snr=snr, photons=photons)
        mask = self.mask if isinstance(self.mask, str) else str(rng.choice(self.mask))
        return MriAcquisition(within(self.acceleration), mask, self.center_fraction, snr)
