"""Structured low-rank completion of k-space: section IV-B of the review."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.fft import fftshift, ifftshift

from lightning_recon.errors import InputError
from lightning_recon.methods.analytic.direct import direct_image
from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.footprint import Footprint
from lightning_recon.methods.needs import CARTESIAN_KSPACE
from lightning_recon.physics.linear_algebra import conjugate_gradient, norm
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.mri.coils import VIRTUAL_COILS, CoilModel, compress
from lightning_recon.physics.mri.espirit import NARROWEST_CALIBRATION, calibration_region
from lightning_recon.physics.mri.fourier import to_kspace
from lightning_recon.physics.mri.masks import is_regular, lies_on_lattice
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.hankel import HankelPenalty
from lightning_recon.solvers.history import History

_MOST_CONJUGATED = 4
"""Up to so many coils get their conjugates too. More hold enough redundancy without, and at half the cost."""
_COLUMNS, _MOST_COLUMNS = 400, 4096
"""The default number of the Hankel matrix's columns, and the most. The time grows with their cube."""
_SMOOTHING = (0.5, 0.01)
"""The penalty's smoothing in the first and the last iteration, relative to the Gram matrix's mean eigenvalue."""
_CG_STEPS, _UNFOLDING_STEPS = 8, 20


@dataclass(frozen=True)
class Hankel(Method):
    """Fills in k-space so that its Hankel matrix has low rank. Needs no coil maps and no training.

    Evenly spaced lines need a fully sampled centre, or else a calibration scan.

    Attributes:
        filter_size: side of the annihilating filters. By default it falls with the number of coils.
        power: of the singular values. 1 is the nuclear norm; 0 is their logarithm, and sharper.
        conjugate: also use that the phase is smooth. By default for up to four coils.
        strength: multiplies the smoothing of the penalty. Above 1 suits noisier data.
    """

    operators = CARTESIAN_KSPACE
    takes_coils = True
    footprint = Footprint(images=2, data=24)
    filter_size: int | None = None
    power: float = 0.0
    conjugate: bool | None = None
    strength: float = 1.0
    iterations: int = 12

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.power > 1:
            raise InputError(f"power is {self.power}; give a number from 0 to 1")

    def __call__(self, scan: Scan, library: Library) -> Solution:
        data, mask = _with_centre(scan)
        data = compress(data, VIRTUAL_COILS) if scan.coils and len(data) > VIRTUAL_COILS else data
        completion = HankelCompletion(self, data, mask)
        missing, history = completion.solve()
        # A `Sense` keeps its maps, which then combine the coils.
        whole = scan.operator.with_mask(torch.ones_like(mask))
        completed = replace(
            scan, data=data + missing, operator=whole, weights=None, calibration=None, coil_noise=None
        )
        estimates = {"filter_size": completion.penalty.side, "conjugate": completion.penalty.conjugate}
        return Solution(direct_image(completed), estimates, dict(history.series), completed)


def _with_centre(scan: Scan) -> tuple[Tensor, Tensor]:
    """Return the scan's k-space and mask. If it lacks a centre, that is filled in by SENSE with the calibration scan.

    Evenly spaced samples have low rank when zero-filled too, so without a centre their aliasing would stay. The
    calibration scan's own samples cannot serve, as it may have another contrast.
    """
    mask = cast(CartesianFourier, scan.operator).mask
    if calibration_region(mask) is not None:
        return scan.data, mask
    if scan.calibration is not None and (region := calibration_region(scan.calibration.ne(0).any(dim=0))):
        model = CoilModel.of(scan)
        sensed = model.sense_scan(scan)
        image, _ = conjugate_gradient(
            sensed.operator.normal, sensed.operator.adjoint(sensed.data), _UNFOLDING_STEPS
        )
        known = mask.clone()
        known[region] = True
        return scan.data + to_kspace(model.coil_images(image)) * (known & ~mask).to(image.device), known
    if scan.coils and (lies_on_lattice(mask) or (is_regular(mask) and not _has_sampled_block(mask))):
        raise InputError(
            "hankel cannot unfold evenly spaced lines without a fully sampled centre; give a calibration scan with "
            "--calibration FILE"
        )
    if lies_on_lattice(mask):
        raise InputError(
            "hankel cannot unfold evenly spaced lines from one coil; --method zero-filled shows the aliased image"
        )
    return scan.data, mask


def _has_sampled_block(mask: Tensor) -> bool:
    """Return whether there are calibration lines anywhere, as there are off the centre after a shifted echo."""
    side = NARROWEST_CALIBRATION
    return min(mask.shape) >= side and bool(mask.unfold(0, side, 1).unfold(1, side, 1).all(-1).all(-1).any())


class HankelCompletion:
    """Equations 12 and 13 for centred k-space, `(H, W)` or `(coils, H, W)`. Measured samples never change."""

    def __init__(self, settings: Hankel, measured: Tensor, mask: Tensor) -> None:
        self.settings, self._shape = settings, measured.shape
        self._unit = norm(measured / measured.abs().max()) * float(measured.abs().max())
        self._measured, self._lacking = self._to_fft_order(measured), ifftshift(~mask).to(measured.device)
        coils = len(self._measured)
        conjugate = coils <= _MOST_CONJUGATED if settings.conjugate is None else settings.conjugate
        channels = coils * (1 + conjugate)
        side = settings.filter_size or max(2, min(round((_COLUMNS / channels) ** 0.5), min(mask.shape) // 5))
        if channels * side**2 > _MOST_COLUMNS:
            raise InputError(f"filter_size is {side}; give at most {int((_MOST_COLUMNS / channels) ** 0.5)}")
        self.penalty = HankelPenalty(self._measured, side, settings.power, conjugate)
        mean = float(self.penalty.gram(self._measured).diagonal().real.mean()) or 1.0
        self._smoothings = (
            settings.strength * mean * np.geomspace(*_SMOOTHING[::-1], settings.iterations)[::-1]
        )

    def _to_fft_order(self, kspace: Tensor) -> Tensor:
        return ifftshift(kspace, (-2, -1)).reshape(-1, *kspace.shape[-2:]) / self._unit

    def _to_centred(self, kspace: Tensor) -> Tensor:
        return fftshift(kspace, (-2, -1)).reshape(self._shape) * self._unit

    def solve(self) -> tuple[Tensor, History]:
        """Return centred k-space that holds the missing samples and is zero elsewhere, and the history."""
        history, missing = History(), torch.zeros_like(self._measured)
        for smoothing in self._smoothings:
            value = self.penalty.reweigh(self._measured + missing, smoothing)
            missing, previous = self._reduce_rank(missing, 0.0), missing
            history.converged(self._measured + missing, self._measured + previous, penalty=value)
        return self._to_centred(missing), history

    def prox(self, missing: Tensor) -> Tensor:
        """A step towards low rank from an estimate of the missing samples: a data agent for DIPIIR."""
        missing = self._to_fft_order(missing) * self._lacking
        self.penalty.reweigh(self._measured + missing, self._smoothings[-1])
        return self._to_centred(self._reduce_rank(missing, float(self.penalty.diagonal().mean())))

    def _reduce_rank(self, missing: Tensor, proximity: float) -> Tensor:
        """Lower the current quadratic by CG on the missing samples. `proximity` penalises their change."""
        scale = self.penalty.diagonal() + proximity
        change, _ = conjugate_gradient(
            lambda v: self.penalty.normal(v) * self._lacking + proximity * v,
            -self.penalty.normal(self._measured + missing) * self._lacking,
            _CG_STEPS,
            precondition=lambda v: v / scale,
        )
        return missing + change
