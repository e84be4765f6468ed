"""Sensitivities of made-up receive arrays, for simulation and training."""

import numpy as np
import torch
from torch import Tensor


def random_coil_maps(shape: tuple[int, ...], count: int, rng: np.random.Generator) -> Tensor:
    """Return `(count, H, W)` sensitivities, with a root sum of squares of 1, of loops around the field of view.

    A loop's sensitivity falls as the field on its axis does. Its phase turns with the direction to the loop,
    and grows with the distance, as at high field.
    """
    y, x = torch.meshgrid(*(torch.linspace(-1, 1, side) for side in shape), indexing="ij")
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(0, count) + rng.normal(0, 0.2, count)) / count
    # On a square just outside the image, since a loop within it would have a singular phase.
    distances = (
        rng.uniform(1.1, 1.5, count) / np.maximum(np.abs(np.cos(angles)), np.abs(np.sin(angles))) ** 0.7
    )
    places, radii, gains = (
        torch.from_numpy(values.astype(np.complex64))[:, None, None]
        for values in (
            distances * np.exp(1j * angles),
            rng.uniform(0.35, 1.2) * rng.uniform(0.8, 1.25, count),
            rng.uniform(0.7, 1.3, count) * np.exp(2j * np.pi * rng.random(count)),
        )
    )
    offset = torch.complex(x, y) - places
    strength = (1 + (offset.abs() / radii.real) ** 2) ** -1.5
    maps = gains * torch.polar(strength, offset.angle() + rng.uniform(0, 1.5) * offset.abs())
    return maps / torch.view_as_real(maps).square().sum(dim=(0, -1)).sqrt()
