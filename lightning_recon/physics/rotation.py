"""Turning images by any angle."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor


def rotated(
    images: Tensor, angle: float, scale: float = 1.0, mode: str = "bicubic", outside: str = "zeros"
) -> Tensor:
    """Return `(..., H, W)` images turned anticlockwise by `angle` radians, and scaled, about their centre.

    `mode` and `outside` are `F.grid_sample`'s interpolation and padding.
    """
    if images.is_complex():
        parts = (rotated(part, angle, scale, mode, outside) for part in (images.real, images.imag))
        return torch.complex(*parts)
    height, width = images.shape[-2:]
    cos, sin = math.cos(angle) / scale, math.sin(angle) / scale
    matrix = images.new_tensor([[[cos, -sin * height / width, 0], [sin * width / height, cos, 0]]])
    grid = F.affine_grid(matrix, [1, 1, height, width], align_corners=False)
    planes = images.reshape(1, -1, height, width)
    return F.grid_sample(planes, grid, mode, outside, align_corners=False).reshape(images.shape)
