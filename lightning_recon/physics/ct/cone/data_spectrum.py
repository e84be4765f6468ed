"""A filter along the detector's rows that lies just above a cone beam's AAᴴ."""

import math

import torch
from torch import Tensor

from lightning_recon.physics.ct.fan import FanBeam
from lightning_recon.physics.ct.fbp import view_cells
from lightning_recon.physics.devices import CPU
from lightning_recon.physics.linear_algebra import divide_rows, inner, norm
from lightning_recon.physics.probing import random_array

_POWER_STEPS, _POWER_MARGIN = 12, 1.1
"""Steps of power iteration, and a factor on its result, which approaches the largest eigenvalue from below."""
_PADDING = 32
"""Rows are padded to a multiple of so many bins, which keeps their ends apart and makes the FFT quick."""


def data_spectrum(fan: FanBeam, row_spacing: float) -> Tensor:
    """Return the filter's response, for a cone whose central plane is `fan`.

    Views overlap in the low frequencies, where AAᴴ is the inverse of a ramp. In the high ones each view stands alone,
    and AAᴴ is a ray's length. That gives the shape. The scale comes from power iteration on the central plane.
    """
    g = fan.geometry
    (height, width), length = g.image_shape, _PADDING * (math.ceil(g.bins / _PADDING) + 1)
    ray, arc = max(height, width) / g.spacing, min(float(view_cells(g.angles, g.period)[0].sum()), math.pi)
    frequency = torch.hypot(torch.fft.rfftfreq(length), torch.tensor(1 / (math.pi * ray)))
    shape = len(g.angles) / (arc * frequency) + ray
    # Rows crowd together on the voxels that come nearest to the source.
    radius = torch.hypot(
        torch.arange(height)[:, None] - (height - 1) / 2, torch.arange(width) - (width - 1) / 2
    )
    root = (row_spacing * (1 - g.curvature * radius)).clamp(max=1).rsqrt()
    image, largest = random_array(g.image_shape, torch.float32, CPU, 0), 0.0
    for _ in range(_POWER_STEPS):
        unit = image / (norm(image) or 1)
        image = root * fan.adjoint(divide_rows(fan(root * unit), shape))
        largest = inner(unit, image)
    return shape * (_POWER_MARGIN * largest or 1)
