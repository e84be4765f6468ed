"""The verdict on Cartesian k-space."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.methods.fit.residual import DIVERGED, NEAR_NOISE, Finding, Residual
from lightning_recon.physics.linear_algebra import conjugate_gradient, norm

_MOST_ENERGY = 1.4
"""Of what the samples suggest for all of k-space. Sound images have at most about 1."""
_SENSE_STEPS, _UNEXPLAINED_BY_MAPS = 8, 0.1
"""Coil maps fail if least squares with them leaves this share of the signal."""
_STANDS_OUT, _NEIGHBOURS = 12, 9
"""A line or a coil is named if its residual has this many times the power that is usual among its neighbours."""
_MATTERS = 0.03
"""Share of the signal from which the residual of such lines or coils spoils the image."""


def judge_kspace(residual: Residual, mask: Tensor) -> Finding:
    """Return the finding on one slice, whose `(H, W)` mask is given."""
    operator, mask = residual.scan.operator, mask.to(residual.data.device)
    if _invents_energy(residual, mask):
        return DIVERGED
    if residual.share < 1e-5 and (residual.scan.coils or operator.data_shape == operator.image_shape):
        return _judge_kept_samples(residual)
    finding = residual.judge_image()
    if lines := _bad_lines(residual, mask):
        return Finding(
            "poor",
            "lines",
            f"the residual lies in k-space {lines}, as after motion or a spike; set them to zero in the input, "
            "so that they count as not sampled.",
        )
    if (coil := _bad_coil(residual)) is not None:
        level = "poor" if residual.share > _UNEXPLAINED_BY_MAPS else "fair"
        coil = residual.original.origin.get("kept_coils", range(coil + 1))[coil]  # As the input counts them.
        return Finding(
            level,
            "coils",
            f"the residual lies in coil {coil}, which may be faulty; leave it out of the input.",
        )
    limit = max(_UNEXPLAINED_BY_MAPS, NEAR_NOISE * residual.noise_share)
    if residual.data.ndim == 3 and residual.share > limit:
        image, _ = conjugate_gradient(operator.normal, operator.adjoint(residual.data), _SENSE_STEPS)
        if (left := residual.size(residual.data - operator(image)) / residual.signal) > limit:
            return Finding(
                "poor",
                "maps",
                f"no image explains {left:.1%} of the signal with these coil maps, as when the object is wider than "
                "the field of view or moved; try --method hankel, which needs no maps, and check --axes.",
            )
    return finding


def _judge_kept_samples(residual: Residual) -> Finding:
    """Judge an image that reproduces the samples by construction, so that its residual says nothing."""
    operator = residual.scan.operator
    if operator.is_complete:
        return Finding("good", "", "k-space is fully sampled, and the image keeps all the measurements.")
    direct = operator.direct(residual.data).reshape(-1, *operator.image_shape).norm(dim=0)
    if norm(residual.image.abs() - direct) < 1e-4 * norm(direct):
        return Finding(
            "fair",
            "aliasing",
            "the image keeps the measurements but leaves the rest of k-space empty, so it is aliased or blurred; "
            "try --method auto.",
        )
    return Finding(
        "good", "", "the image keeps the measurements exactly, so they cannot test what it fills in."
    )


def _invents_energy(residual: Residual, mask: Tensor) -> bool:
    """Whether the image has more energy than k-space would if each ring were like its measured samples.

    A solver can diverge in the samples that were not measured, where no residual shows it.
    """
    height, width = mask.shape
    if not mask[height // 2 - 1 : height // 2 + 2, width // 2 - 1 : width // 2 + 2].all():
        return False  # Most of the energy is in the centre, so without it there is no estimate.
    rows, columns = (torch.arange(n, device=mask.device) - n // 2 for n in mask.shape)
    rings = torch.hypot(rows[:, None].float(), columns.float()).round().long().flatten()
    power = (residual.data / residual.signal).abs().square().reshape(-1, height * width).sum(dim=0)
    usual = rings.bincount(power) / rings.bincount(mask.flatten().float()).clamp(min=1)
    image = residual.image / residual.signal
    if not residual.scan.coils:
        image = residual.scan.operator.with_mask(torch.ones_like(mask))(image)
    return norm(image) ** 2 > _MOST_ENERGY * float(usual[rings].sum())


def _bad_lines(residual: Residual, mask: Tensor) -> str:
    """Name the rows or columns whose residual stands out from their neighbours."""
    power, signal = (
        (one / residual.signal).abs().square().reshape(-1, *mask.shape).sum(dim=0)
        for one in (residual.values, residual.data)
    )
    for name, axis in (("columns", 0), ("rows", 1)):
        lines = mask.any(dim=axis).nonzero()[:, 0]
        if len(lines) <= _NEIGHBOURS:
            continue
        energy = power.sum(dim=axis)[lines]
        mean = energy / mask.sum(dim=axis)[lines]
        padded = F.pad(mean[None], (_NEIGHBOURS // 2,) * 2, mode="reflect")[0]
        bad = mean > _STANDS_OUT * padded.unfold(0, _NEIGHBOURS, 1).median(dim=1).values
        # Any smoothing or shading leaves a residual in the few strong lines of the centre.
        bad &= (lines - mask.shape[1 - axis] // 2).abs() > _NEIGHBOURS // 2
        if energy[bad].sum() > _MATTERS**2 * signal.sum():
            return f"{name} {', '.join(map(str, lines[bad].tolist()))}"
    return ""


def _bad_coil(residual: Residual) -> int | None:
    """Return the coil whose residual stands out from the others'."""
    if residual.data.ndim != 3 or len(residual.data) < 3:
        return None
    left, mixed, own = (
        one.flatten(1) / residual.signal for one in (residual.values, residual.data, residual.original.data)
    )
    if residual.original.coils:  # Calibration mixed the coils, so mix the residual back.
        left = own @ mixed.mH @ torch.linalg.pinv(mixed @ mixed.mH, hermitian=True) @ left
    energy = left.abs().square().sum(dim=1)
    stands_out = energy.max() > max(_STANDS_OUT * float(energy.median()), (_MATTERS * norm(own)) ** 2)
    return int(energy.argmax()) if stands_out else None
