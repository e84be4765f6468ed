"""From coil data to a SENSE scan and back: whitening, compression and sensitivities."""

from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.physics.linear_algebra import norm
from lightning_recon.physics.mri.espirit import espirit
from lightning_recon.physics.mri.noise_level import coil_noise_covariance
from lightning_recon.physics.mri.non_cartesian import NonCartesianFourier
from lightning_recon.physics.mri.sense import Sense, WrappedSense
from lightning_recon.physics.noise import LEAST_RELATIVE_NOISE
from lightning_recon.physics.operator import Operator, count_samples
from lightning_recon.physics.scan import Scan

VIRTUAL_COILS, _FEWEST_VIRTUAL_COILS = 12, 8
"""The most and the fewest virtual coils that compression keeps, of a scan that has that many."""
_KEPT_POWER = 0.3
"""Past the fewest, a virtual coil is kept if its signal has this much of its noise's power."""
_LEAST_NOISE_SHARE = 0.1
"""No mixture of coils is taken to have less noise power than this share of the median one's."""
_VERY_CLEAN_SCAN = 1e-4
"""The ratio of noise power to signal power (40 dB) below which even a faint wrap gets a second set of maps."""
_CLEAN_SCAN = 3e-4
"""That ratio below which the quietest samples hold mostly signal, so that their covariance cannot whiten."""


def mix(matrix: Tensor, coils: Tensor) -> Tensor:
    """Return the `(mixtures, H, W)` that a `(mixtures, coils)` matrix makes of `(coils, H, W)`."""
    return (matrix.to(coils) @ coils.flatten(1)).unflatten(1, coils.shape[1:])


def principal_coils(kspace: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean powers of the coils' orthonormal mixtures, strongest first, and their matrix."""
    peak = float(kspace.abs().max()) or 1.0
    samples = kspace.flatten(1) / peak
    powers, vectors = torch.linalg.eigh((samples @ samples.mH).cpu())
    return powers.flip(0).double() * peak**2 / max(1, int(samples.ne(0).any(dim=0).sum())), vectors.flip(1).mH


def compress(kspace: Tensor, count: int) -> Tensor:
    """Return the `count` strongest orthonormal mixtures of the coils. White noise stays white."""
    return mix(principal_coils(kspace)[1][:count], kspace)


@dataclass(frozen=True, eq=False)
class CoilModel:
    """How one slice's coils see its image.

    Attributes:
        to_virtual: `(virtual coils, coils)`, which whitens the noise and keeps the strongest mixtures.
        to_physical: `(coils, virtual coils)`, which undoes that.
        maps: `(sets, virtual coils, H, W)`. With two sets, the operator's image holds two, one above the other.
        noise: the standard deviation of a virtual coil's noise. No one coil shows it as well as all together do.
        noise_power: the variance of a sample's noise, summed over the physical coils.
    """

    to_virtual: Tensor
    to_physical: Tensor
    maps: Tensor
    noise: float
    noise_power: float

    @classmethod
    def of(cls, scan: Scan, most_sets: int = 2) -> "CoilModel":
        """Estimate it from one slice's coil data, and its calibration and noise scans if it has them."""
        if scan.weights is not None:
            raise InputError(
                "multi-coil data cannot be calibrated with weights; whiten them, and leave the weights out"
            )
        whitening, noise, noise_power = _whitening(scan)
        powers, mixtures = principal_coils(mix(whitening, scan.data))
        useful = int((powers > (1 + _KEPT_POWER) * noise**2).sum())
        mixtures = mixtures[: min(max(useful, _FEWEST_VIRTUAL_COILS), VIRTUAL_COILS)]
        to_virtual, is_clean = mixtures @ whitening, noise**2 < _VERY_CLEAN_SCAN * float(powers.mean())
        source, mask = scan.data, cast(Tensor, scan.operator.kspace_mask())
        has_streaks = False
        if isinstance(scan.operator, NonCartesianFourier):  # Its aliasing is streaks, and never a wrap.
            (source, mask), has_streaks = scan.operator.calibration_kspace(scan.data), True
        if scan.calibration is not None and scan.calibration.any():
            source, mask = scan.calibration, scan.calibration.ne(0).any(dim=0)
        maps = espirit(mix(to_virtual, source), mask, noise, most_sets, is_clean, has_streaks).to(
            scan.data.device
        )
        return cls(to_virtual, torch.linalg.solve(whitening, mixtures.mH), maps, noise, noise_power)

    def sense_scan(self, scan: Scan) -> Scan:
        """Return the scan in virtual coils, with their sensitivities as part of its operator."""
        operator: Operator
        if isinstance(scan.operator, NonCartesianFourier):
            operator = scan.operator.with_maps(self.maps[0])
        else:
            mask = cast(Tensor, scan.operator.kspace_mask())
            operator = Sense(mask, self.maps[0]) if len(self.maps) == 1 else WrappedSense(mask, self.maps)
        data = mix(self.to_virtual, scan.data)
        least = LEAST_RELATIVE_NOISE * norm(data) / count_samples(operator, data.device) ** 0.5
        noise = scan.noise or max(self.noise, least) or None
        return replace(
            scan, data=data, operator=operator, noise=noise, coils=False, calibration=None, coil_noise=None
        )

    def coil_images(self, image: Tensor) -> Tensor:
        """Return what each physical coil sees of the operator's image."""
        return mix(self.to_physical, (self.maps * image.unflatten(0, (len(self.maps), 1, -1))).sum(dim=0))

    def combined(self, image: Tensor) -> Tensor:
        """Return the operator's image as the physical coils' root sum of squares, with its phase."""
        return torch.polar(root_sum_of_squares(self.coil_images(image)), image[: self.maps.shape[-2]].angle())


def root_sum_of_squares(coil_images: Tensor) -> Tensor:
    """Combine complex `(coils, H, W)` images into one magnitude, at any scale without overflow."""
    peak = float(torch.view_as_real(coil_images).abs().max()) or 1.0
    return torch.view_as_real(coil_images / peak).square().sum(dim=0).sum(dim=-1).sqrt() * peak


def _whitening(scan: Scan) -> tuple[Tensor, float, float]:
    """Return a matrix that makes the coils' noise white, the level it then has, and the coils' total noise power."""
    mask, covariance = scan.operator.kspace_mask(), scan.coil_noise
    if covariance is None and isinstance(scan.operator, NonCartesianFourier):
        covariance = scan.operator.estimate_coil_noise(scan.data)
    elif covariance is None:
        covariance = coil_noise_covariance(scan.data, cast(Tensor, mask))
    powers, vectors = torch.linalg.eigh(covariance.cpu().to(torch.complex128))
    # The last bits of a double eigenvalue vary with memory alignment, and results must repeat.
    peak = float(scan.data.abs().max()) ** 2 or 1.0
    powers = (powers / peak).float().double() * peak
    usual, identity = max(float(powers.median()), 0.0), torch.eye(len(powers), dtype=torch.complex64)
    signal = float((scan.data if mask is None else scan.data.cpu()[:, mask]).abs().double().square().mean())
    if usual == 0 or (scan.coil_noise is None and usual < _CLEAN_SCAN * signal):
        return identity, usual**0.5, usual * len(powers)
    gains = (powers / usual).clamp(min=_LEAST_NOISE_SHARE).rsqrt()
    return ((vectors * gains) @ vectors.mH).to(torch.complex64), usual**0.5, float(powers.sum())
