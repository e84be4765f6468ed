"""Which cone-beam back end serves a tensor. The Triton kernels must first agree with the reference."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from lightning_recon.physics.ct.backends.selection import choose_backend, describe_fault
from lightning_recon.physics.ct.cone.geometry import ConeGeometry
from lightning_recon.physics.ct.cone.reference import TorchCone
from lightning_recon.physics.ct.geometry import Geometry


def make_cone_backend(
    name: str, geometry: ConeGeometry, joseph: bool, device: torch.device, dtype: torch.dtype
) -> TorchCone:
    """Return the back end for such tensors."""
    name = choose_backend(name, device, dtype, lambda _: triton_fault(device))
    if name == "torch":
        return TorchCone(geometry, joseph)
    if name == "triton":
        return _triton_backend(geometry, joseph)
    from lightning_recon.physics.ct.cone.cpu import CpuCone  # Importing numba is slow.

    return CpuCone(geometry, joseph, name)


def _triton_backend(geometry: ConeGeometry, joseph: bool) -> TorchCone:
    from lightning_recon.physics.ct.cone.triton_backend import TritonCone

    return TritonCone(geometry, joseph)


@cache
def triton_fault(device: torch.device) -> str | None:
    """Return what goes wrong when the Triton kernels solve a tiny problem, or `None` if they match the reference."""
    fan = Geometry((4, 6), np.array([0.3, 2.0, 4.4]), 7, 0.9, 3.2, 1.0, 0.05)
    geometry = ConeGeometry(fan, 5, 1.7, 6, 2.4, 0.9)

    def largest_error() -> float:
        backends = (_triton_backend(geometry, joseph) for joseph in (True, False))
        return max(difference_from_reference(backend, device) for backend in backends)

    return describe_fault("triton", device, largest_error)


def difference_from_reference(backend: TorchCone, device: torch.device) -> float:
    """Return the larger relative error of a back end's two directions, on random arrays."""
    g, random = backend.geometry, torch.Generator().manual_seed(0)
    volume, projections = (torch.rand(shape, generator=random) for shape in (g.volume_shape, g.data_shape))

    def both_ways(one: TorchCone, volume: Tensor, projections: Tensor) -> list[Tensor]:
        spread = torch.zeros_like(volume)
        one.backproject(lambda views: projections[views], spread)
        return [spread.cpu(), torch.cat([part.cpu().clone() for _, part in one.project(volume)])]

    expected = both_ways(TorchCone(g, backend.joseph), volume.double(), projections.double())
    found = both_ways(backend, volume.to(device), projections.to(device))
    errors = [(a - b).norm() / b.norm().clamp(min=1) for a, b in zip(found, expected, strict=True)]
    return float(torch.stack(errors).nan_to_num(torch.inf).max())
