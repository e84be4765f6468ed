"""From one slice's coil data to a SENSE scan: compression, then ESPIRiT (Uecker et al., 2014)."""

from dataclasses import replace
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.mri.fourier import to_image
from lightning_recon.physics.mri.sense import Sense
from lightning_recon.physics.scan import Scan

VIRTUAL_COILS, _WIDEST_CALIBRATION, _NARROWEST_CALIBRATION = 12, 32, 5
_SINGULAR_THRESHOLD = 0.02
_POWER_ITERATIONS = 12
_LEAST_EIGENVALUE = (0.6, 0.8)
"""Maps fade out between these eigenvalues, which marks where there is no signal."""


def compress(kspace: Tensor, count: int, like: Tensor | None = None) -> Tensor:
    """The `count` orthonormal mixtures of the coils that are strongest in `like`. White noise stays white."""
    like = kspace if like is None else like
    samples = like.flatten(1) / like.abs().max()
    mixtures = torch.linalg.eigh(samples @ samples.mH)[1].flip(1)[:, :count]
    return torch.einsum("cv,chw->vhw", mixtures.conj(), kspace)


def calibration_region(mask: Tensor) -> tuple[slice, slice]:
    """The largest fully sampled block that grows from the centre, a side at a time."""
    box = [side // 2 + end for side in mask.shape for end in (0, 1)]
    for _ in range(_WIDEST_CALIBRATION // 2):
        for edge, step in enumerate((-1, 1, -1, 1)):
            grown = [place + step * (n == edge) for n, place in enumerate(box)]
            if (
                0 <= grown[edge] <= mask.shape[edge // 2]
                and mask[grown[0] : grown[1], grown[2] : grown[3]].all()
            ):
                box = grown
    if min(box[1] - box[0], box[3] - box[2]) < _NARROWEST_CALIBRATION:
        raise InputError(
            f"coil maps need a fully sampled centre of {_NARROWEST_CALIBRATION} lines; use --method hankel, "
            "or give your own maps to Sense in Python"
        )
    return slice(*box[:2]), slice(*box[2:])


def espirit(kspace: Tensor, mask: Tensor) -> Tensor:
    """Maps of norm 1 on the object. They take its smooth phase too, so the image is nearly real."""
    rows, columns = calibration_region(mask)
    centre, shape = kspace[:, rows, columns] / kspace.abs().max(), mask.shape
    height, width = (min(6, (side + 1) // 2) for side in centre.shape[1:])
    patches = centre.unfold(1, height, 1).unfold(2, width, 1).permute(0, 3, 4, 1, 2).flatten(0, 2).flatten(1)
    vectors, singular, _ = torch.linalg.svd(patches, full_matrices=False)
    kernels = vectors[:, singular > _SINGULAR_THRESHOLD * singular[0]].T.unflatten(
        1, (len(kspace), height, width)
    )

    # Each pixel's coil-by-coil matrix is a trigonometric polynomial, which a small grid fixes exactly.
    small = (2 * height - 1, 2 * width - 1)
    spectra = torch.fft.ifft2(kernels, small, norm="forward")
    lags = torch.fft.fft2(torch.einsum("kayx,kbyx->abyx", spectra, spectra.conj()), norm="forward") / (
        height * width
    )
    down, across = (
        torch.exp(
            2j * torch.pi * torch.outer((torch.arange(n) - n // 2) / n, torch.fft.fftfreq(m, 1 / m))
        ).to(lags)
        for n, m in zip(shape, small, strict=True)
    )
    matrices = torch.einsum("abij,yi,xj->abyx", lags, down, across).contiguous()

    taper = torch.outer(*(torch.hann_window(side + 2, periodic=False)[1:-1] for side in centre.shape[1:]))
    padding = (columns.start, shape[1] - columns.stop, rows.start, shape[0] - rows.stop)
    maps = smooth = to_image(F.pad(centre * taper.to(centre.device), padding))
    for _ in range(_POWER_ITERATIONS):
        maps = sum((matrices[:, coil] * maps[coil] for coil in range(len(maps))), 0 * maps)
        eigenvalue = torch.view_as_real(maps).square().sum(dim=(0, -1)).sqrt()
        maps = maps / eigenvalue.clamp(min=1e-20)
    low, high = _LEAST_EIGENVALUE
    phase = (maps.conj() * smooth).sum(dim=0).sgn()
    return maps * phase * ((eigenvalue - low) / (high - low)).clamp(0, 1)


def calibrated(scan: Scan) -> Scan:
    """One slice with its coils, if it has any, turned into part of the operator."""
    return calibrated_together([scan])[0]


def calibrated_together(scans: list[Scan]) -> list[Scan]:
    """Frames of one slice, which all take the coil mixtures and the maps of the first."""
    if not scans[0].coils:
        return scans
    if any(scan.weights is not None for scan in scans):
        raise InputError(
            "multi-coil data cannot be calibrated with weights; whiten them, and leave the weights out"
        )
    masks = [cast(CartesianFourier, scan.operator).mask for scan in scans]
    kspaces = [compress(scan.data, VIRTUAL_COILS, scans[0].data) for scan in scans]
    maps = espirit(kspaces[0], masks[0])
    return [
        replace(scan, data=kspace, operator=Sense(mask, maps), coils=False)
        for scan, kspace, mask in zip(scans, kspaces, masks, strict=True)
    ]
