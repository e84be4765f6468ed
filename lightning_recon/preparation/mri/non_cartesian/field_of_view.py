"""Step: solve on a larger grid if the object is wider than the image, as oversampled spokes can show."""

import math
from dataclasses import replace

import numpy as np
import torch

from lightning_recon.io.mri.grid import to_profile
from lightning_recon.physics.mri.non_cartesian import NonCartesianFourier
from lightning_recon.physics.mri.trajectories import is_radial
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.non_cartesian.shots import Shots
from lightning_recon.preparation.notes import Notes

_ABOVE_NOISE, _FAINTEST = 16, 1e-3
"""A projection shows the object where its power is so many times the noise's, and this share of its peak."""
_BLUR = 2
"""Pixels by which the window spreads an edge, if it spans the whole band."""
_SHORTEST_HALF = 8
"""The fewest samples on each side of the echo from which a projection is made."""
_MULTIPLE = 16
"""Pixels are added in multiples of this, for quick FFTs."""


def widen_field_of_view(shots: Shots, hints: Hints, notes: Notes) -> Shots:
    """Return shots with a grid that holds the whole object. Signal from outside it would streak across the image."""
    widest = shots.readout_shape
    if hints.skips("field-of-view") or widest == shots.shape or not is_radial(shots.points[0, 0]):
        return shots
    if (factor := _overhang(*shots.pooled(), shots.shape)) <= 1:
        return shots
    # An even number of added pixels keeps the centre in place.
    height, width = (
        side + min(_MULTIPLE * math.ceil(side * (factor - 1) / _MULTIPLE), (most - side + 1) // 2 * 2)
        for side, most in zip(shots.shape, widest, strict=True)
    )
    notes.add(
        f"The object is wider than the image, so it is solved on {height}x{width} pixels and cropped "
        "(--skip field-of-view)."
    )
    return replace(shots, shape=(height, width), crop=shots.shape)


def _overhang(data: np.ndarray, trajectory: np.ndarray, shape: tuple[int, int]) -> float:
    """Return how far the object reaches, over how far the image does. Each spoke is the spectrum of a projection."""
    echo = int(np.linalg.norm(trajectory, axis=-1).mean(axis=0).argmin())
    if (half := min(echo, data.shape[-1] - echo)) < _SHORTEST_HALF:
        return 0.0
    window = np.hanning(2 * half + 1)[:-1]
    projections = to_profile(data[..., echo - half : echo + half] * (window / np.sqrt(np.mean(window**2))))
    power = np.mean(np.abs(projections) ** 2, axis=0)
    noise = NonCartesianFourier(shape, trajectory).estimate_noise(torch.from_numpy(data))
    is_object = power > max(_ABOVE_NOISE * noise**2, _FAINTEST * power.max())
    steps = trajectory[:, 1] - trajectory[:, 0]
    step = np.linalg.norm(steps, axis=-1, keepdims=True)
    distances = (np.abs(np.arange(-half, half)) - _BLUR) / (2 * half * step)
    image_reach = (np.abs(steps) / step) @ np.array(shape)[:, None] / 2
    return float((distances / image_reach)[is_object].max(initial=0))
