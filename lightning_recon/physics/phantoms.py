"""Random test objects and phase maps."""

import numpy as np
import torch
from torch import Tensor


def random_phantom(size: int, rng: np.random.Generator) -> Tensor:
    """A body of value 1 with a bright rim, filled with ellipses of mixed sizes and contrasts."""
    axis = torch.linspace(-1, 1, size)

    def ellipse(center: np.ndarray, radii: np.ndarray, angle: float) -> Tensor:
        x, y = axis - center[0], axis[:, None] - center[1]
        along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        radius = torch.hypot(along / radii[0], across / radii[1])
        return ((1 - radius) * radii.min() * size / 2 + 0.5).clamp(0, 1)  # An edge one pixel wide.

    center, radii, angle = rng.uniform(-0.05, 0.05, 2), rng.uniform(0.55, 0.9, 2), rng.uniform(0, np.pi)
    inside = ellipse(center, radii * rng.uniform(0.9, 0.97), angle)
    image = torch.ones(size, size)
    for radius in np.sort(np.exp(rng.uniform(np.log(0.015), np.log(0.4), rng.integers(8, 40))))[::-1]:
        shape = ellipse(rng.uniform(-0.6, 0.6, 2), radius * rng.uniform(0.4, 1.4, 2), rng.uniform(0, np.pi))
        image = image.lerp(torch.tensor(max(0.0, 1 + rng.laplace(0, 0.3))), shape)
    return (ellipse(center, radii, angle) * rng.uniform(0.8, 2)).lerp(image, inside)


def smooth_phase(
    shape: tuple[int, ...], rng: np.random.Generator, swing: float, knots: tuple[int, int] = (2, 7)
) -> Tensor:
    """Return a complex field of magnitude 1: a random constant phase, and variation of about `swing` radians.

    The variation is interpolated between random values, whose number along a side is drawn from `knots`.
    """
    values = torch.from_numpy(rng.normal(0, swing, (1, 1, *rng.integers(*knots, 2)))).float()
    phase = torch.nn.functional.interpolate(values, shape, mode="bicubic", align_corners=True)[0, 0]
    return torch.polar(torch.ones(shape), phase + rng.uniform(0, 2 * np.pi))
