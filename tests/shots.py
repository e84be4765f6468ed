"""Non-Cartesian samples by the plain Fourier sum, which shares no code with the package."""

import numpy as np

GOLDEN = np.radians(111.24611797)


def spokes_at(angles, samples, delay=(0, 0)):
    """(y, x) in cycles a pixel, with the rows running down. Delays are in samples, along y and x."""
    radii = (np.arange(samples)[:, None] - samples // 2 + np.array(delay)) / samples
    return radii * np.stack([-np.sin(angles), np.cos(angles)], axis=-1)[..., None, :]


def golden_spokes(shots, samples, delay=(0, 0)):
    return spokes_at(GOLDEN * np.arange(shots), samples, delay)


def fourier_sum(images, trajectory):
    images, points = np.asarray(images), trajectory.reshape(-1, 2)
    down, across = (
        np.exp(-2j * np.pi * points[:, [axis]] * (np.arange(side) - side // 2)) / side**0.5
        for axis, side in enumerate(images.shape[-2:])
    )
    return ((down @ images) * across).sum(axis=-1).reshape(*images.shape[:-2], *trajectory.shape[:-1])
