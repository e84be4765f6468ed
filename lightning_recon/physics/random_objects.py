"""Random objects that are not anatomy, for training: test phantoms, machined or printed parts, and porous solids."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from lightning_recon.physics.phantoms import random_phantom

# The chances and ranges are chosen by hand, to span what laboratories and beamlines scan.
_TEXTURE_CHANCE, _TEXTURE_SIZES = 0.5, (0.003, 0.05)
"""The grain of a measured image, as a share of the object's largest value."""
_BLUR_CHANCE, _BLUR_PIXELS = 0.55, (0.3, 1.3)


def random_object(size: int, rng: np.random.Generator) -> Tensor:
    """Return a non-negative `(size, size)` image of one of the three kinds, sharp or soft, smooth or grainy."""
    image = (_ellipses, _part, _porous)[rng.integers(3)](size, rng)
    if rng.random() < _BLUR_CHANCE:
        image = ndimage.gaussian_filter(image, rng.uniform(*_BLUR_PIXELS))
    if rng.random() < _TEXTURE_CHANCE:
        grain = _field(size, rng.uniform(0.4, 1.5), rng) * np.exp(rng.uniform(*np.log(_TEXTURE_SIZES)))
        where = image > 0.02 * image.max() if rng.random() < 0.7 else 1.0
        image = (
            image * (1 + rng.uniform(0, 0.05) * _field(size, size / 10, rng)) + image.max() * grain * where
        )
    return torch.from_numpy(image.clip(min=0).astype(np.float32))


def _field(size: int, blur: float, rng: np.random.Generator) -> np.ndarray:
    """Return smooth noise of standard deviation 1."""
    spectrum = ndimage.fourier_gaussian(np.fft.rfft2(rng.standard_normal((size, size))), blur, size)
    field = np.fft.irfft2(spectrum, (size, size))
    return (field - field.mean()) / (field.std() or 1)


def _axes(size: int, angle: float, center: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return turned coordinates, which run from -1 to 1 across the image."""
    axis = np.linspace(-1, 1, size, dtype=np.float32)
    x, y = axis - np.float32(center[0]), axis[:, None] - np.float32(center[1])
    cos, sin = np.float32(np.cos(angle)), np.float32(np.sin(angle))
    return x * cos + y * sin, y * cos - x * sin


def _depth(size: int, center: np.ndarray, radii: np.ndarray, angle: float, is_round: bool) -> np.ndarray:
    """Return about how many pixels inside an ellipse or a rectangle each pixel lies."""
    along, across = _axes(size, angle, center)
    if is_round:
        return (1 - np.hypot(along / radii[0], across / radii[1])) * radii.min() * size / 2
    return np.minimum(radii[0] - abs(along), radii[1] - abs(across)) * size / 2


def _filled(depth: np.ndarray) -> np.ndarray:
    """Return the share of each pixel that a shape covers, from its `_depth`."""
    return (depth + 0.5).clip(0, 1)


def _ellipses(size: int, rng: np.random.Generator) -> np.ndarray:
    """A body with inserts, often faint in a dense shell, and sometimes with edges of whole pixels."""
    if rng.random() < 0.4:
        return random_phantom(size, rng).numpy()
    fill = _filled if rng.random() < 0.5 else lambda depth: (depth > 0).astype(np.float32)
    radii, angle, level = rng.uniform(0.55, 0.93, 2), rng.uniform(0, np.pi), rng.uniform(0.1, 1)
    inside = np.full((size, size), level)
    for radius in np.sort(np.exp(rng.uniform(np.log(0.015), np.log(0.45), rng.integers(4, 20))))[::-1]:
        shape = _depth(
            size, rng.uniform(-0.6, 0.6, 2), radius * rng.uniform(0.3, 1.3, 2), rng.uniform(0, 3), True
        )
        inside += fill(shape) * (level * max(0, 1 + rng.laplace(0, 0.5)) - inside)
    hollow = fill(_depth(size, rng.uniform(-0.015, 0.015, 2), radii * rng.uniform(0.88, 0.97), angle, True))
    return fill(_depth(size, np.zeros(2), radii, angle, True)) * (1 - hollow) + hollow * inside


def _part(size: int, rng: np.random.Generator) -> np.ndarray:
    """A block or a rod with holes and inserts, and sometimes ribs inside a wall."""
    is_round, angle = rng.random() < 0.4, rng.uniform(0, np.pi) * (rng.random() < 0.8)
    radii = np.full(2, rng.uniform(0.6, 0.95)) if is_round else rng.uniform(0.35, 0.7, 2)
    depth, image = _depth(size, rng.uniform(-0.03, 0.03, 2), radii, angle, is_round), np.ones((size, size))
    if rng.random() < 0.5:
        pitch, width, ribs = rng.uniform(8, 48), rng.uniform(0.08, 0.8), np.zeros((size, size))
        for turn in rng.uniform(0, np.pi) + np.pi * np.linspace(0, 1, rng.integers(1, 4), endpoint=False):
            across = _axes(size, turn, rng.random(2))[0] * size / 2 + rng.random() * _field(size, 8, rng) / 2
            ribs = np.maximum(ribs, _filled(pitch * width / 2 - abs(across % pitch - pitch / 2)))
        image -= _filled(depth - rng.uniform(2, size / 10)) * (1 - ribs)
    for radius in np.sort(np.exp(rng.uniform(np.log(0.01), np.log(0.25), rng.integers(2, 16))))[::-1]:
        turn = angle if rng.random() < 0.5 else rng.uniform(0, np.pi)
        shape = _depth(
            size, rng.uniform(-0.5, 0.5, 2), radius * rng.uniform(0.2, 1.5, 2), turn, rng.random() < 0.6
        )
        image += _filled(shape) * (rng.uniform(0.2, 3) * (rng.random() < 0.3) - image)
    return image * _filled(depth)


def _porous(size: int, rng: np.random.Generator) -> np.ndarray:
    """A core of rock, bone or foam: pores and grains of random shapes."""
    image = np.ones((size, size))
    for value in (rng.uniform(0.4, 2), 0.0)[rng.integers(2) :]:
        blur = np.exp(rng.uniform(np.log(2), np.log(12)))
        field = _field(size, blur, rng)
        field = abs(field) if rng.random() < 0.3 else field
        image += _filled((field - rng.uniform(0.2, 1.6)) * 1.4 * blur) * (value - image)
    return image * _filled(_depth(size, np.zeros(2), rng.uniform(0.7, 0.97, 2), rng.uniform(0, np.pi), True))
