"""Trying a geometry on a small copy of a sinogram, which takes milliseconds at any size."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from lightning_recon.physics.ct.geometry import Geometry
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.preparation.ct.shadow import spread_evenly

_MOST_VIEWS, _MOST_BINS, _STEPS = 96, 48, 40
"""The size of the small copy, and the conjugate-gradient steps that fit it."""
_HOLD_OUT_EVERY = 6


class Misfit(NamedTuple):
    """Root mean square residuals over the sinogram's: in the views that were fitted, and in those held out."""

    fitted: float
    held_out: float


def roomy_side(geometry: Geometry) -> int:
    """Return the side of a grid that holds a truncated sample or a half acquisition, if the source leaves room."""
    return int(min(2 * geometry.bins * geometry.spacing, 1.2 / (geometry.curvature or 1e-9))) + 1


def coarse_misfit(sinogram: np.ndarray, geometry: Geometry) -> Misfit:
    """Return how much of a `(views, bins)` sinogram a quick fit in this geometry leaves unexplained."""
    views, width = spread_evenly(len(sinogram), _MOST_VIEWS), -(-geometry.bins // _MOST_BINS)
    bins = geometry.bins // width
    data = torch.from_numpy(sinogram[views, : bins * width].reshape(-1, bins, width).mean(axis=2)).float()
    pixel = width * geometry.spacing
    rows, columns = (int(np.ceil(side / pixel)) for side in geometry.image_shape)
    coarse = replace(
        geometry,
        image_shape=(rows, columns),
        angles=geometry.angles[views],
        bins=bins,
        spacing=1.0,
        center=(geometry.center - (width - 1) / 2) / width,
        pixel_size=1.0,
        curvature=geometry.curvature * pixel,
        shift=geometry.shift / pixel,
    )
    if not data.any():
        return Misfit(0.0, 0.0)
    beam, data = RayTransform(coarse, "auto", {}), data / data.abs().max()
    kept = (torch.arange(len(views)) % _HOLD_OUT_EVERY != min(2, len(views) - 1))[:, None]
    # Conjugate gradients on the normal equations, of which only the residual is needed.
    residual, direction, previous = data.clone(), torch.zeros(rows, columns), 1.0
    for _ in range(_STEPS):
        gradient = beam.adjoint(residual * kept)
        if not (size := float(gradient.square().sum())) > 1e-12:
            break
        direction, previous = gradient + size / previous * direction, size
        change = beam(direction)
        residual -= size / float((change * kept).square().sum()) * change
    squares = residual.square().mean(dim=1, keepdim=True) / data.square().mean()
    return Misfit(float(squares[kept].mean().sqrt()), float(squares[~kept].mean().sqrt()))
