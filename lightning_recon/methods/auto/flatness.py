"""Telling the objects on which total variation may beat a network."""

import torch
from torch import Tensor

from lightning_recon.physics.intensity import brightness

_FLAT = {"ct": 0.08, "mri": 0.25}
"""An object is flat if, in the cascade's image, its median gradient is below this share of the root mean square.

In CT it measured 0.02 to 0.07 on phantoms and from 0.09 on anatomy; in MRI 0.06 to 0.17, and 0.3 to 0.5.
"""
_FAINTEST_OBJECT = 0.2
"""Pixels below this share of the brightness are background, which is flat around any object."""


def is_piecewise_flat(image: Tensor, modality: str) -> bool:
    """Return whether the object in an `(H, W)` image changes at a few edges, and hardly between them."""
    magnitude = image.abs() / (brightness(image) or 1.0)
    inner = magnitude[1:, 1:]
    gradient = torch.hypot(inner - magnitude[:-1, 1:], inner - magnitude[1:, :-1])[inner > _FAINTEST_OBJECT]
    return len(gradient) > 0 and bool(gradient.median() < _FLAT[modality] * gradient.square().mean().sqrt())
