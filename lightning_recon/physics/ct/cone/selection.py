"""Which cone-beam back end serves a tensor."""

import torch

from lightning_recon.physics.ct.cone.geometry import ConeGeometry
from lightning_recon.physics.ct.cone.reference import TorchCone


def make_cone_backend(
    name: str, geometry: ConeGeometry, joseph: bool, device: torch.device, dtype: torch.dtype
) -> TorchCone:
    """Return the back end for such tensors."""
    return TorchCone(geometry, joseph)
