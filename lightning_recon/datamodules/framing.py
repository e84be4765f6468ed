"""A CT training slice at the size, and with the content, that its `Sampling` asks for."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_recon.datamodules.augment import rescaled
from lightning_recon.datamodules.sampling import Sampling
from lightning_recon.physics.random_objects import random_object
from lightning_recon.physics.scan import Frame

_BODY_SHARE = 0.65
"""About how much of a slice's side a body spans. A disc is made to absorb as much, so photon noise is alike."""


def framed(
    images: Tensor, frame: Frame, sampling: Sampling, rng: np.random.Generator
) -> tuple[Tensor, Frame]:
    """Return `(N, H, W)` images after the sampling's `size`, `crop` and `phantoms`, and their frame."""
    side = given = max(images.shape[-2:])
    if sampling.size is not None:
        side = round(rng.uniform(np.min(sampling.size), np.max(sampling.size)))
    if rng.random() < sampling.phantoms:
        return random_object(min(side, sampling.crop or side), rng)[None], Frame()
    if sampling.size is not None:
        images = rescaled(images, side / given)
    zoom = given / max(images.shape[-2:])
    if sampling.crop is not None and sampling.crop < min(images.shape[-2:]):
        images, zoom = _disc(images, sampling.crop, rng), _BODY_SHARE * given / sampling.crop
    return images, frame if frame.affine is None else replace(frame, affine=frame.affine * [zoom, zoom, 1, 1])


def _disc(images: Tensor, diameter: int, rng: np.random.Generator) -> Tensor:
    """Return a disc around a random point of the object, with zeros in the corners."""
    density = images[0, ::8, ::8].abs().double().numpy() + 1e-30
    middle = np.unravel_index(rng.choice(density.size, p=density.ravel() / density.sum()), density.shape)
    top, left = (
        int(np.clip(8 * place + rng.integers(8) - diameter // 2, 0, side - diameter))
        for place, side in zip(middle, images.shape[-2:], strict=True)
    )
    axis = torch.arange(diameter) - (diameter - 1) / 2
    inside = (diameter / 2 - torch.hypot(axis[:, None], axis)).clamp(0, 1)
    return images[:, top : top + diameter, left : left + diameter] * inside
