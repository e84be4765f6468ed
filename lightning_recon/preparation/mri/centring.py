"""Step: move the centre of k-space from the corner to the middle, and the image too if it needs it."""

import torch
from torch import Tensor
from torch.fft import fftshift

from lightning_recon.physics.mri.fourier import to_image
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.kspace import KSpace
from lightning_recon.preparation.mri.peaks import SHORTEST_AXIS, plane_profiles
from lightning_recon.preparation.notes import Notes

_NAMES = {-2: "y", -1: "x"}
_CLEAR_POWER_RATIO = 2
"""How many times more power the corners of an image need than its middle to count as shifted, or the reverse."""
_EMPTY_MIDDLE = 20
"""With centred k-space nothing else suggests a shift, so a warning needs this larger ratio along both axes."""


def centre_kspace(kspace: KSpace, hints: Hints, notes: Notes) -> KSpace:
    """Return k-space with its peak in the middle.

    A plain `fft2` also takes the image's first pixel as its origin, so that the object would lie in the corners.
    """
    if kspace.acquisition.sampling_is_known or hints.skips("centring"):
        return kspace
    if not (axes := uncentred_axes(kspace.typical[0])):
        if not hints.skips("image-shift") and _has_empty_middle(kspace.typical[0]):
            notes.warn(
                "The object lies in the image's four corners, as after fftshift(fft2(image)). If it should not, "
                "compute k-space as fftshift(fft2(ifftshift(image)))."
            )
        return kspace
    names = " and ".join(_NAMES[axis] for axis in axes)
    notes.add(
        f"The centre of k-space is at the edge along {names}, so fftshift is applied (--skip centring)."
    )
    kspace = kspace.changed(lambda samples, measured, _: (fftshift(samples, axes), fftshift(measured, axes)))
    if hints.skips("image-shift"):
        return kspace
    ratio = _ends_over_middle(_image_power(kspace.typical[0]), axes, 4)
    if ratio < _CLEAR_POWER_RATIO:
        if ratio > 1 / _CLEAR_POWER_RATIO:
            notes.warn(
                "If the image comes out shifted by half its size, as after a plain fft2, apply fftshift to it."
            )
        return kspace
    notes.add(
        "The object would lie at the image's edges, as after a plain fft2, so it is moved (--skip image-shift)."
    )
    ramp = _shifting_ramp(kspace.typical[1].shape, axes)
    kspace = kspace.with_calibration_changed(ramp.mul)
    return kspace.changed(lambda samples, measured, _: (samples * ramp, measured))


def uncentred_axes(samples: Tensor) -> tuple[int, ...]:
    """Return the axes of `(coils, H, W)` along which k-space peaks at the ends."""
    along = plane_profiles(samples.numpy())
    return tuple(axis for axis in _NAMES if along[axis].peaks_at_ends and along[axis].may_be_kspace)


def _image_power(samples: Tensor) -> Tensor:
    parts = torch.view_as_real(samples)
    return torch.view_as_real(to_image(samples / (float(parts.abs().max()) or 1))).square().sum(dim=(0, -1))


def _ends_over_middle(power: Tensor, axes: tuple[int, ...], parts: int) -> float:
    """Return the power within 1/`parts` of the ends of these axes, over that as near their middle."""
    ends, middle = fftshift(power, axes), power
    for axis in axes:
        side = power.shape[axis]
        ends, middle = (
            one.narrow(axis, side // 2 - side // parts, 2 * (side // parts)) for one in (ends, middle)
        )
    return float(ends.sum() / middle.sum())


def _has_empty_middle(samples: Tensor) -> bool:
    if min(samples.shape[1:]) < 2 * SHORTEST_AXIS:
        return False
    power = _image_power(samples)
    return all(_ends_over_middle(power, (axis,), 16) > _EMPTY_MIDDLE for axis in _NAMES)


def _shifting_ramp(shape: tuple[int, ...], axes: tuple[int, ...]) -> Tensor:
    """Return the `(H, W)` factors by which centred k-space changes if `ifftshift` is applied to its image."""
    turns = torch.zeros(shape, dtype=torch.float64)
    for axis in axes:
        side = shape[axis]
        steps = (torch.arange(side).double() - side // 2) * (side // 2) % side / side
        turns += steps[:, None] if axis == -2 else steps
    return torch.exp(2j * torch.pi * turns).to(torch.complex64)
