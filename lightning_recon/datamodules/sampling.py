"""The ranges that simulated measurements are drawn from."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from lightning_recon.errors import InputError, require_positive
from lightning_recon.physics.mri.simulated_shots import NonCartesianProtocol
from lightning_recon.physics.simulation import CtProtocol, MriProtocol, ScanProtocol


@dataclass(frozen=True)
class Sampling:
    """How measurements are simulated. A pair `[low, high]` is a range to draw from.

    Views, photons, acceleration and shots are drawn evenly in their logarithm.

    Attributes:
        views: CT views.
        arc: degrees that the views cover; by default 180, or 360 for a fan beam.
        start: the first view's angle in degrees.
        fan: distances from the axis to the source and to the detector in pixels, for a fan beam.
        photons: photons a ray, for Poisson noise.
        acceleration: MRI undersampling factor.
        mask: random, equispaced, uniform, lines or points, or a list to draw from.
        trajectory: golden, radial or spiral, or a list to draw from, in place of a mask and its acceleration.
        shots: the trajectory's spokes or arms.
        samples: of a shot; by default twice the image's longer side.
        center_fraction: the share of k-space columns in the fully sampled centre.
        snr: input SNR in dB of added white Gaussian noise; null for none. `auto` adds none to measured k-space,
            which has its own, and takes `simulated_snr` for scans that are simulated from images.
        share: in a list of samplings, how often this one is drawn.
        coils: receive coils to simulate from images, whose maps are then estimated as for a measured scan.
            Measured k-space keeps its own coils.
        partial_fourier: the share of k-space's columns that is covered, above 0.5.
        simulated_snr: what an `snr` of `auto` means for images.
        size: in `fit` and `validate`, about the side that CT slices are rescaled to.
        crop: there, the diameter of a random disc that stands for the whole CT slice. Steps are then quicker. Its
            scan is like the whole slice's if the views, and the power of the SNR, fall with the diameter.
        phantoms: in `fit`, the share of CT slices that a random object replaces: ellipses, a part or a porous solid.
    """

    views: int | tuple[int, int] = 60
    arc: float | tuple[float, float] | None = None
    start: float | tuple[float, float] = 0.0
    fan: tuple[float, float] | None = None
    photons: float | tuple[float, float] | None = None
    acceleration: float | tuple[float, float] = 4.0
    mask: str | list[str] = "random"
    trajectory: str | list[str] | None = field(default=None, kw_only=True)
    shots: int | tuple[int, int] = field(default=55, kw_only=True)
    samples: int | None = field(default=None, kw_only=True)
    center_fraction: float | None = None
    snr: float | tuple[float, float] | Literal["auto"] | None = "auto"
    share: float = 1.0
    coils: int | tuple[int, int] = 1
    partial_fourier: float | tuple[float, float] | None = None
    simulated_snr: float | tuple[float, float] | None = 40.0
    size: int | tuple[int, int] | None = None
    crop: int | None = None
    phantoms: float = 0.0

    def __post_init__(self) -> None:
        for name in ("views", "photons", "acceleration", "share", "coils", "size", "crop"):
            if (span := getattr(self, name)) is not None:
                require_positive(name, float(np.min(span)))
        if not 0 <= self.phantoms <= 1:
            raise InputError(f"phantoms is {self.phantoms}; give a share from 0 to 1")
        if self.partial_fourier is not None and not all(
            0.5 < one <= 1 for one in np.ravel(self.partial_fourier)
        ):
            raise InputError(f"partial_fourier is {self.partial_fourier}; give a share above 0.5 and up to 1")


Samplings = Sampling | list[Sampling]


def choose(samplings: Samplings, rng: np.random.Generator) -> Sampling:
    """Return one of the samplings, drawn by their shares. From an equal `rng`, `draw` picks the same one."""
    options = samplings if isinstance(samplings, list) else [samplings]
    shares = np.array([option.share for option in options])
    return options[rng.choice(len(options), p=shares / shares.sum())]


def draw(
    samplings: Samplings, modality: str, rng: np.random.Generator, measured: bool = False
) -> ScanProtocol:
    """Return a protocol drawn from one of the samplings. `measured` says that it will undersample measured k-space."""
    chosen = choose(samplings, rng)

    def within(span: float | tuple[float, float], logarithmic: bool = False) -> float:
        if not isinstance(span, tuple | list):
            return span
        low, high = sorted(map(math.log, span) if logarithmic else span)
        return math.exp(rng.uniform(low, high)) if logarithmic else float(rng.uniform(low, high))

    automatic_snr = None if measured else chosen.simulated_snr
    snr_span = automatic_snr if chosen.snr == "auto" else chosen.snr
    snr = None if snr_span is None else within(snr_span)
    if modality == "mri" and chosen.trajectory is not None:
        require_positive("shots", float(np.min(chosen.shots)))
        shots = round(within(chosen.shots, logarithmic=True))
        coils = 1 if measured else round(within(chosen.coils, logarithmic=True))
        name = str(rng.choice(np.ravel(chosen.trajectory)))
        return NonCartesianProtocol(name, shots, chosen.samples, snr, coils=coils)
    if modality == "mri":
        mask = chosen.mask if isinstance(chosen.mask, str) else str(rng.choice(chosen.mask))
        acceleration = within(chosen.acceleration, logarithmic=True)
        covered = None if chosen.partial_fourier is None else within(chosen.partial_fourier)
        coils = 1 if measured else round(within(chosen.coils, logarithmic=True))
        return MriProtocol(
            acceleration, mask, chosen.center_fraction, snr, partial_fourier=covered, coils=coils
        )
    arc = None if chosen.arc is None else within(chosen.arc)
    photons = None if chosen.photons is None else within(chosen.photons, logarithmic=True)
    views = round(within(chosen.views, logarithmic=True))
    return CtProtocol(views, arc, within(chosen.start), fan=chosen.fan, snr=snr, photons=photons)
