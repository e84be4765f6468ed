"""Coil sensitivities from the centre of k-space, by ESPIRiT (Uecker et al., 2014)."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.errors import InputError

NARROWEST_CALIBRATION, _WIDEST_CALIBRATION = 5, 48
"""The fewest lines that a calibration region needs, and the most that are used."""
_KERNEL = 6
"""The side of a k-space kernel, in samples."""
_SIGNAL_THRESHOLDS = (0.002, 0.2)
"""Singular values above the noise's count as signal, but the limit stays within these shares of the largest."""
_STREAK_THRESHOLD = 0.04
"""For a centre fitted to shots with gaps: kernels below this share of the largest singular value hold streaks."""
_NOISE_MARGIN = 1.25
"""Signal starts at this multiple of the largest singular value that noise alone would give."""
_GRID = 64
"""Points a side at which the eigenvectors are found. They are smooth, so they are interpolated from there."""
_REFERENCE_WIDTH = 32
"""The side, in k-space samples, of the low-resolution coil images whose phase the maps take."""
_FIRST_SET_FADE, _SECOND_SET_FADE = (0.6, 0.8), (0.85, 0.95)
"""A set of maps fades out between these eigenvalues, which marks where it has no signal."""
_WRAPPED_SHARE = 0.005
"""The field of view wraps if this share of the signal's power lies where the second eigenvalue is 1 too."""
_STRONG_KERNEL = 0.02
"""Unless the scan is very clean, only kernels above this share of the largest singular value show a wrap.

Weaker ones also hold ringing and motion.
"""


def calibration_region(mask: Tensor) -> tuple[slice, slice] | None:
    """Return the largest fully sampled block that grows from the centre, or `None` if it is too narrow."""
    box = [side // 2 + end for side in mask.shape for end in (0, 1)]
    sampled = mask.numpy(force=True)
    for _ in range(_WIDEST_CALIBRATION // 2):
        for edge, step in enumerate((-1, 1, -1, 1)):
            grown = [place + step * (n == edge) for n, place in enumerate(box)]
            inside = 0 <= grown[edge] <= mask.shape[edge // 2]
            if inside and sampled[grown[0] : grown[1], grown[2] : grown[3]].all():
                box = grown
    if min(box[1] - box[0], box[3] - box[2]) < NARROWEST_CALIBRATION:
        return None
    return slice(*box[:2]), slice(*box[2:])


def espirit(
    kspace: Tensor,
    mask: Tensor,
    noise: float,
    most_sets: int = 2,
    is_clean: bool = False,
    has_streaks: bool = False,
) -> Tensor:
    """Return `(sets, coils, H, W)` maps of norm 1 on the object, from centred `(coils, H, W)` k-space.

    The first set takes the object's smooth phase too, so the image is nearly real. There is a second one
    only if the field of view wraps. `noise` is the standard deviation of a sample, the same in all coils.
    In a scan that `is_clean`, a faint wrap stands above the noise, and gets the second set too.
    A centre that was fitted to shots with gaps `has_streaks`, and gets one set.
    """
    if (region := calibration_region(mask)) is None:
        raise InputError(
            f"coil maps need a fully sampled centre of {NARROWEST_CALIBRATION} lines, and this scan has none; "
            "give a calibration scan with --calibration FILE"
        )
    peak = float(kspace.abs().max())
    centre = (kspace[:, *region] / peak).cpu()
    grid = (min(_GRID, mask.shape[0]), min(_GRID, mask.shape[1]))
    kernels, strengths = _signal_kernels(centre, noise / peak)
    if has_streaks:
        kernels = kernels[strengths > _STREAK_THRESHOLD]
    values, vectors = torch.linalg.eigh(_pixel_matrices(kernels, grid))
    reference = _low_resolution_images(centre, region, mask.shape, grid)

    def part_along(vector: Tensor, target: Tensor) -> Tensor:
        return vector * (vector.conj() * target).sum(dim=-1, keepdim=True)

    first = part_along(vectors[..., -1], reference)
    if has_streaks:
        # Strong streaks still raise further eigenvalues to 1. Their vectors then mix at random, so the maps are the
        # low-resolution images' part in the space of them all.
        parts = torch.einsum("yxck,yxc->yxk", vectors[..., :-1].conj(), reference)
        parts = parts * _fade(values[..., :-1], _SECOND_SET_FADE)
        first = first + torch.einsum("yxck,yxk->yxc", vectors[..., :-1], parts)
    wraps = most_sets > 1 and not has_streaks and len(kspace) > 2
    wraps = wraps and _wraps(kernels if is_clean else kernels[strengths > _STRONG_KERNEL], reference)
    if wraps:
        second_weight = _fade(values[..., -2], _SECOND_SET_FADE)
        # Where both eigenvalues are 1 the two vectors mix at random. The signal itself gives a smooth first one.
        first = first + second_weight[..., None] * part_along(vectors[..., -2], reference)
    sets = [_unit_vectors(_enlarged(first, mask.shape))]
    if wraps:
        sets.append(_second_set(vectors[..., -2:], first, sets[0]))
    weights = [
        _fade(_enlarged(values[..., -1 - n, None], mask.shape).real, fade)
        for n, fade in enumerate((_FIRST_SET_FADE, _SECOND_SET_FADE)[: len(sets)])
    ]
    return torch.stack([maps * weight for maps, weight in zip(sets, weights, strict=True)]).to(kspace.device)


def _wraps(kernels: Tensor, reference: Tensor) -> bool:
    """Whether enough of the `(h, w, coils)` low-resolution images lies where two sets of maps are needed."""
    second = torch.linalg.eigvalsh(_pixel_matrices(kernels, (len(reference), reference.shape[1])))[..., -2]
    power = reference.abs().square().sum(dim=-1)
    return float((power * _fade(second, _SECOND_SET_FADE)).sum()) > _WRAPPED_SHARE * float(power.sum())


def _signal_kernels(centre: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    """Return `(kernels, coils, h, w)` patches that span the calibration data's patches, but for their noise.

    With them come their singular values, over the largest.
    """
    height, width = (min(_KERNEL, (side + 1) // 2) for side in centre.shape[1:])
    patches = centre.unfold(1, height, 1).unfold(2, width, 1).permute(0, 3, 4, 1, 2).flatten(0, 2).flatten(1)
    powers, vectors = torch.linalg.eigh((patches @ patches.mH).to(torch.complex128))
    singular = powers.clamp(min=0).sqrt()
    by_noise = _NOISE_MARGIN * noise * sum(side**0.5 for side in patches.shape)
    low, high = (share * float(singular[-1]) for share in _SIGNAL_THRESHOLDS)
    kept = singular > min(max(by_noise, low), high)
    kernels = vectors[:, kept].T.to(centre.dtype).unflatten(1, (len(centre), height, width))
    return kernels, singular[kept] / singular[-1]


def _pixel_matrices(kernels: Tensor, grid: tuple[int, int]) -> Tensor:
    """Return `(*grid, coils, coils)` matrices, whose eigenvectors of eigenvalue 1 are the sensitivities."""
    height, width = kernels.shape[-2:]
    # Each entry is a trigonometric polynomial of the position, which so few points fix exactly.
    few = (2 * height - 1, 2 * width - 1)
    spectra = torch.fft.ifft2(kernels, few, norm="forward")
    products = torch.einsum("kayx,kbyx->abyx", spectra, spectra.conj()) / (height * width)
    down, across = (
        _waves(side, torch.fft.fftfreq(count, 1 / count)) for side, count in zip(grid, few, strict=True)
    )
    return torch.einsum("abij,yi,xj->yxab", torch.fft.fft2(products, norm="forward"), down, across)


def _waves(side: int, frequencies: Tensor) -> Tensor:
    """Return `(side, frequencies)` Fourier waves at even steps across the field of view, from its edge."""
    return torch.exp(2j * torch.pi * torch.outer(torch.arange(side) / side - 0.5, frequencies))


def _low_resolution_images(
    centre: Tensor, region: tuple[slice, slice], shape: tuple[int, ...], grid: tuple[int, int]
) -> Tensor:
    """Return `(*grid, coils)` images of the calibration data. Bohman's window blurs with no negative lobes."""
    waves = []
    for span, side, points in zip(region, shape, grid, strict=True):
        offsets = torch.arange(span.start, span.stop) - side // 2
        reach = min(_REFERENCE_WIDTH, len(offsets)) / 2 + 1
        angle = torch.pi * (offsets.abs() / reach).clamp(max=1)
        waves.append(_waves(points, offsets.float()) * ((torch.pi - angle) * angle.cos() + angle.sin()))
    return torch.einsum("cij,yi,xj->yxc", centre, *waves)


def _enlarged(coarse: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Interpolate `(h, w, channels)` values on the periodic grid of `_waves` to `(channels, H, W)` pixels."""
    matrices = []
    for points, side in zip(coarse.shape[:2], shape, strict=True):
        places = ((torch.arange(side) - side // 2) / side + 0.5) * points
        distance = ((places[:, None] - torch.arange(points) + points / 2) % points - points / 2).abs()
        lanczos = torch.sinc(distance) * torch.sinc(distance / 3) * (distance < 3)
        matrices.append((lanczos / lanczos.sum(dim=1, keepdim=True)).to(coarse.dtype))
    return matrices[0] @ coarse.permute(2, 0, 1) @ matrices[1].T


def _second_set(pair: Tensor, first_coarse: Tensor, first: Tensor) -> Tensor:
    """Return the vectors that complete `first` to the plane of the `(h, w, coils, 2)` leading eigenvectors."""
    along = torch.einsum("yxck,yxc->yxk", pair.conj(), first_coarse)
    other = torch.einsum("yxck,yxk->yxc", pair, torch.stack([-along[..., 1], along[..., 0]], dim=-1).conj())
    other = F.normalize(other, dim=-1)
    # Its projector is smooth though its phase is not, so the projector's strongest columns are interpolated.
    columns = [
        _enlarged(other * other[..., coil, None].conj(), first.shape[1:]) for coil in range(len(first))
    ]
    second = columns[0]
    for column in columns[1:]:
        second = second + column * (column.conj() * second).sum(dim=0).sgn()
    return _unit_vectors(second - first * (first.conj() * second).sum(dim=0))


def _unit_vectors(maps: Tensor) -> Tensor:
    return maps * torch.view_as_real(maps).square().sum(dim=(0, -1)).clamp(min=1e-36).rsqrt()


def _fade(eigenvalues: Tensor, limits: tuple[float, float]) -> Tensor:
    """Return weights that rise from 0 to 1 as the eigenvalues go from the lower limit to the upper."""
    return ((eigenvalues - limits[0]) / (limits[1] - limits[0])).clamp(0, 1)
