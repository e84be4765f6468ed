"""Random changes that turn one training slice into another plausible one."""

from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from lightning_recon.physics.intensity import WATER_PER_MM, brightness
from lightning_recon.physics.mri.fourier import to_image, to_kspace
from lightning_recon.physics.phantoms import smooth_phase
from lightning_recon.physics.scan import center_crop
from lightning_recon.physics.smoothing import gaussian_blur

# The chances and ranges below are chosen by hand, to span what scanners and data sets give. A range is drawn evenly.
_BLUR_CHANCE, _BLUR_PIXELS = 0.3, (0.4, 0.9)
"""A softer CT reconstruction kernel, as a Gaussian's standard deviation."""
_RESCALE_CHANCE, _USUAL_SCALES = 0.5, (0.75, 1.15)
_SHRINK_CHANCE, _SMALL_SCALES = 0.08, (0.3, 0.75)
"""Other CT pixel sizes. The chance of a much smaller image is part of the chance of any."""
_CUT_OUT_CHANCE, _CUT_OUT_MARGINS = 0.75, (0, 1, 1, 1, 2)
"""CT without the table, and the pixels that are then kept around the body."""
_FEW_MATERIALS_CHANCE = {"ct": 0.05, "mri": 0.07}
_SHAPE_BLUR_PIXELS, _MATERIAL_BORDERS = (2, 5), ((0.2, 0.6, 1.0), (0.6, 1.0, 1.3))
"""The blur that leaves only shapes, and the lowest and highest of three thresholds on them, over the brightness."""
_MATERIAL_ROOTS = (0.05, 1)
"""The square root of a material's value over the image's maximum, which favours faint ones."""
_CONTRAST_EXPONENTS = (0.7, 1.4)
"""The power to which an MR magnitude is raised, for another contrast."""
_FULL_RESOLUTION_CHANCE, _KSPACE_SHARES = 0.35, (0.35, 0.95)
"""The other MR slices keep this share of each side of k-space."""
_CONSTANT_PHASE_CHANCE, _PLAIN_PHASE_CHANCE = 0.25, 0.4
"""A plain phase is constant or smooth, and nothing more."""
_COIL_PHASE, _FIELD_ERROR_PHASE, _TISSUE_PHASE = 1.5, 0.5, 0.25
"""The largest strengths of the two smooth phases, and the usual radians between a bright tissue and a dark one."""
_FIELD_ERROR_KNOTS, _TISSUE_BLUR_PIXELS = (8, 40), (0.5, 2)
_MOST_PHASE_NOISE = 0.03
"""The noise, over the brightness, that scatters the phase."""
_GRADIENT_ECHO_CHANCE, _MOST_OFF_RESONANCE, _OFF_RESONANCE_KNOTS = 0.5, 6.0, (4, 12)
"""The share of measured-looking phases that are a gradient echo's, and its radians at the middle of an edge."""
_FAT_LOWEST, _FAT_BAND = (0.15, 1.4), (1.5, 3.0)
"""Where the intensities that stand for fat begin, over the brightness, and by what factor they span."""
_BODY_PART_SHARE = 0.1
"""Connected areas smaller than this share of the largest are the table, cables or clothes."""
_SIDE_STEP = 16


def body_mask(attenuation: Tensor) -> Tensor:
    """Return a mask of the patient in a CT slice, lungs included, without the table and the air around."""
    solid = ndimage.binary_opening(attenuation.numpy() > WATER_PER_MM / 2, iterations=2)
    labels, count = ndimage.label(solid)
    if count == 0:
        return torch.ones_like(attenuation, dtype=torch.bool)
    areas = np.bincount(labels.ravel())[1:]
    body = np.isin(labels, 1 + np.flatnonzero(areas > _BODY_PART_SHARE * areas.max()))
    return torch.from_numpy(ndimage.binary_fill_holes(body))


@dataclass(frozen=True)
class Slice:
    """A slice as it is stored. `images` is `(1, H, W)`, or `(2, H, W)` with the low-dose twin second."""

    images: Tensor
    body: Tensor | None

    @property
    def nbytes(self) -> int:
        return self.images.nbytes


def augment(one: Slice, modality: str, rng: np.random.Generator) -> Tensor:
    """Return the slice mirrored, turned and, unless it is measured and complex, changed as its modality allows."""
    images = one.images if one.images.is_complex() else _VARIATIONS[modality](one, rng)
    images = images.flip([axis for axis in (-2, -1) if rng.random() < 0.5])
    return images.mT.contiguous() if rng.random() < 0.5 else images


def _vary_ct(one: Slice, rng: np.random.Generator) -> Tensor:
    """Rescale the slice, and take away its table, some sharpness or its texture."""
    images = one.images
    if rng.random() < _BLUR_CHANCE:
        images = gaussian_blur(images, rng.uniform(*_BLUR_PIXELS), 2)
    if (chance := rng.random()) < _RESCALE_CHANCE:
        images = rescaled(images, rng.uniform(*(_SMALL_SCALES if chance < _SHRINK_CHANCE else _USUAL_SCALES)))
    if one.body is not None and rng.random() < _CUT_OUT_CHANCE:
        images = _cut_out(images, one.body, int(rng.choice(_CUT_OUT_MARGINS)))
    if len(images) == 1 and rng.random() < _FEW_MATERIALS_CHANCE["ct"]:
        return _few_materials(images, rng)
    return images


def _vary_mri(one: Slice, rng: np.random.Generator) -> Tensor:
    """Give a magnitude image another contrast, a phase and perhaps a lower resolution."""
    images = (
        _few_materials(one.images, rng) if rng.random() < _FEW_MATERIALS_CHANCE["mri"] else one.images.abs()
    )
    level = brightness(images[0]) or 1.0
    magnitude = (images / level) ** rng.uniform(*_CONTRAST_EXPONENTS)
    images = level * magnitude * _scanner_phase(magnitude[0], rng)
    if rng.random() < _FULL_RESOLUTION_CHANCE:
        return images
    # Stored images are often interpolated. A scanner's own are cut off in k-space, and are sharp and ring.
    factor = rng.uniform(*_KSPACE_SHARES)
    height, width = (min(side, _rounded_side(side * factor)) for side in images.shape[-2:])
    return to_image(center_crop(to_kspace(images), (height, width)))


_VARIATIONS = {"ct": _vary_ct, "mri": _vary_mri}


def _scanner_phase(magnitude: Tensor, rng: np.random.Generator) -> Tensor:
    """Return a random phase map, as numbers of magnitude 1, for an MR magnitude image of brightness 1.

    Some maps are constant. The others vary smoothly, as a receive coil's phase does, and most of
    those also have what measured images add: local field errors, a shift between tissues, and a phase that
    is lost where the signal falls into the noise.
    """
    shape, kind = tuple(magnitude.shape), rng.random()
    phase = smooth_phase(shape, rng, 0.0 if kind < _CONSTANT_PHASE_CHANCE else rng.uniform(0, _COIL_PHASE))
    if kind < _PLAIN_PHASE_CHANCE:
        return phase
    field_errors = smooth_phase(shape, rng, _FIELD_ERROR_PHASE * rng.random() ** 2, knots=_FIELD_ERROR_KNOTS)
    by_tissue = (
        rng.normal(0, _TISSUE_PHASE) * gaussian_blur(magnitude[None], rng.uniform(*_TISSUE_BLUR_PIXELS), 3)[0]
    )
    spread = (rng.uniform(0, _MOST_PHASE_NOISE) / magnitude.clamp(min=1e-6)).clamp(max=np.pi)
    by_noise = spread * torch.from_numpy(rng.standard_normal(shape, dtype=np.float32))
    if rng.random() < _GRADIENT_ECHO_CHANCE:
        phase = phase * _gradient_echo_phase(magnitude, rng)
    return phase * field_errors * torch.exp(1j * (by_tissue + by_noise))


def _gradient_echo_phase(magnitude: Tensor, rng: np.random.Generator) -> Tensor:
    """Return the phase that a late gradient echo adds: fat out of step with water, and strong off-resonance.

    A band of intensities stands for the fat. The off-resonance grows away from the magnet's centre.
    """
    shape, low = tuple(magnitude.shape), rng.uniform(*_FAT_LOWEST)
    level = gaussian_blur(magnitude[None], rng.uniform(*_TISSUE_BLUR_PIXELS), 3)[0]
    fat = (level > low) & (level < low * rng.uniform(*_FAT_BAND))
    rows, columns = (torch.linspace(-1, 1, side) ** 2 for side in shape)
    field = smooth_phase(shape, rng, 1.0, knots=_OFF_RESONANCE_KNOTS).real * (rows[:, None] + columns)
    return torch.exp(1j * (rng.uniform(-np.pi, np.pi) * fat + rng.uniform(0, _MOST_OFF_RESONANCE) * field))


def _cut_out(images: Tensor, body: Tensor, margin: int) -> Tensor:
    """Zero all outside the body. This comes after any rescaling, so that the cut is as hard as in a masked data set."""
    inside = body.numpy()
    if body.shape != images.shape[-2:]:
        scaled = F.interpolate(
            torch.from_numpy(inside.astype(np.float32))[None, None], images.shape[-2:], mode="bilinear"
        )
        inside = scaled[0, 0].numpy() > 0.5
    for _ in range(margin):  # As ndimage.binary_dilation, in a tenth of its time.
        padded = np.pad(inside, 1)
        inside = inside | padded[:-2, 1:-1] | padded[2:, 1:-1] | padded[1:-1, :-2] | padded[1:-1, 2:]
    return torch.from_numpy(images.numpy() * inside)


def _few_materials(images: Tensor, rng: np.random.Generator) -> Tensor:
    """Return the slice's shapes in uniform materials with sharp borders, as in a phantom or a machined part."""
    smooth = gaussian_blur(images, rng.uniform(*_SHAPE_BLUR_PIXELS), 10) / (brightness(images[0]) or 1.0)
    borders = np.sort(rng.uniform(*_MATERIAL_BORDERS))
    materials = images.new_tensor([0, *rng.uniform(*_MATERIAL_ROOTS, len(borders)) ** 2]) * images.max()
    return materials[torch.bucketize(smooth, images.new_tensor(borders))]


def _rounded_side(side: float) -> int:
    """Round a side to one of a few sizes, because convolutions are compiled anew for each."""
    return _SIDE_STEP * max(1, round(side / _SIDE_STEP))


def rescaled(images: Tensor, factor: float) -> Tensor:
    """Return `(N, H, W)` images resized by about `factor`, to sides that are multiples of 16."""
    size = [_rounded_side(side * factor) for side in images.shape[-2:]]
    resized = F.interpolate(images[None], size, mode="bicubic", antialias=True)[0]
    return resized.clamp(min=min(0.0, float(images.min())))
