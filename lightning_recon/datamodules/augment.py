"""Random changes that turn one training slice into another plausible one."""

from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor
from torchvision.transforms.v2.functional import gaussian_blur

from lightning_recon.physics.intensity import WATER_PER_MM, brightness
from lightning_recon.physics.mri.fourier import to_image, to_kspace
from lightning_recon.physics.phantoms import smooth_phase
from lightning_recon.physics.scan import center_crop


def body_mask(attenuation: Tensor) -> Tensor:
    """The patient in a CT slice, lungs included, without the table and the air around."""
    solid = ndimage.binary_opening(attenuation.numpy() > WATER_PER_MM / 2, iterations=2)
    labels, count = ndimage.label(solid)
    if count == 0:
        return torch.ones_like(attenuation, dtype=torch.bool)
    areas = np.bincount(labels.ravel())[1:]
    body = np.isin(labels, 1 + np.flatnonzero(areas > areas.max() / 10))
    return torch.from_numpy(ndimage.binary_fill_holes(body))


@dataclass(frozen=True)
class Slice:
    """`images` is `(1, H, W)`, or `(2, H, W)` with the low-dose twin second."""

    images: Tensor
    body: Tensor | None


def augment(one: Slice, modality: str, rng: np.random.Generator) -> Tensor:
    """Return the slice mirrored, turned and, unless it is measured and complex, changed as its modality allows."""
    images = one.images if one.images.is_complex() else _VARIATIONS[modality](one, rng)
    images = images.flip([axis for axis in (-2, -1) if rng.random() < 0.5])
    return images.mT.contiguous() if rng.random() < 0.5 else images


def _vary_ct(one: Slice, rng: np.random.Generator) -> Tensor:
    """Rescale the slice, and take away its table, some sharpness or its texture."""
    images = one.images
    if rng.random() < 0.3:
        images = gaussian_blur(images, [5, 5], [rng.uniform(0.4, 0.9)])
    if (chance := rng.random()) < 0.5:
        images = _rescale(images, rng.uniform(0.3, 0.75) if chance < 0.08 else rng.uniform(0.75, 1.15))
    if one.body is not None and rng.random() < 0.75:
        images = _cut_out(images, one.body, int(rng.choice([0, 1, 1, 1, 2])))
    return _few_materials(images, rng) if len(images) == 1 and rng.random() < 0.05 else images


def _vary_mri(one: Slice, rng: np.random.Generator) -> Tensor:
    """Give a magnitude image another contrast, a phase and perhaps a lower resolution."""
    images = _few_materials(one.images, rng) if rng.random() < 0.07 else one.images.abs()
    level = brightness(images[0]) or 1.0
    magnitude = (images / level) ** rng.uniform(0.7, 1.4)
    images = level * magnitude * _scanner_phase(magnitude[0], rng)
    if rng.random() < 0.35:
        return images
    # Stored images are often interpolated. A scanner's own are cut off in k-space, and are sharp and ring.
    factor = rng.uniform(0.35, 0.95)
    height, width = (min(side, _rounded_side(side * factor)) for side in images.shape[-2:])
    return to_image(center_crop(to_kspace(images), (height, width)))


_VARIATIONS = {"ct": _vary_ct, "mri": _vary_mri}


def _scanner_phase(magnitude: Tensor, rng: np.random.Generator) -> Tensor:
    """Return a random phase map, as numbers of magnitude 1, for an MR magnitude image of brightness 1.

    A quarter of the maps are constant. The others vary smoothly, as a receive coil's phase does, and most of
    those also have what measured images add: local field errors, a shift between tissues, and a phase that
    is lost where the signal falls into the noise.
    """
    shape, kind = tuple(magnitude.shape), rng.random()
    phase = smooth_phase(shape, rng, 0.0 if kind < 0.25 else rng.uniform(0, 1.5))
    if kind < 0.4:
        return phase
    field_errors = smooth_phase(shape, rng, 0.5 * rng.random() ** 2, knots=(8, 40))
    by_tissue = rng.normal(0, 0.25) * gaussian_blur(magnitude[None], [7, 7], [rng.uniform(0.5, 2)])[0]
    spread = (rng.uniform(0, 0.03) / magnitude.clamp(min=1e-6)).clamp(max=np.pi)
    by_noise = spread * torch.from_numpy(rng.standard_normal(shape, dtype=np.float32))
    return phase * field_errors * torch.exp(1j * (by_tissue + by_noise))


def _cut_out(images: Tensor, body: Tensor, margin: int) -> Tensor:
    """After any rescaling, so that the cut is as hard as in a masked data set."""
    inside = F.interpolate(body[None, None].float(), images.shape[-2:], mode="bilinear")[0, 0].numpy() > 0.5
    return images * torch.from_numpy(ndimage.binary_dilation(inside, iterations=margin) if margin else inside)


def _few_materials(images: Tensor, rng: np.random.Generator) -> Tensor:
    """The slice's shapes in uniform materials with sharp borders, as in a phantom or a machined part."""
    smooth = gaussian_blur(images, [21, 21], [rng.uniform(2, 5)]) / (brightness(images[0]) or 1.0)
    borders = np.sort(rng.uniform([0.2, 0.6, 1.0], [0.6, 1.0, 1.3]))
    materials = images.new_tensor([0, *rng.uniform(0.05, 1, 3) ** 2]) * images.max()
    return materials[torch.bucketize(smooth, images.new_tensor(borders))]


def _rounded_side(side: float) -> int:
    """There are few distinct sizes, because convolutions are compiled anew for each."""
    return 16 * max(1, round(side / 16))


def _rescale(images: Tensor, factor: float) -> Tensor:
    size = [_rounded_side(side * factor) for side in images.shape[-2:]]
    resized = F.interpolate(images[None], size, mode="bicubic", antialias=True)[0]
    return resized.clamp(min=min(0.0, float(images.min())))
