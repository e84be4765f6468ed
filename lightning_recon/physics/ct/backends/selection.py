"""Which back end serves a tensor. A GPU back end must first agree with the reference."""

import warnings
from functools import cache
from importlib.util import find_spec

import numpy as np
import torch

from lightning_recon.errors import InputError, require_choice
from lightning_recon.physics.ct.backends.reference import TorchBackend
from lightning_recon.physics.ct.geometry import Geometry

_CPU_PATHS = ("avx512", "avx2", "portable")
BACKENDS = ("auto", "torch", *_CPU_PATHS, "triton", "torch-radon")
_TOLERANCES = {"triton": 1e-4, "torch-radon": 5e-2}


def require_backend(name: str, geometry: Geometry) -> None:
    """Refuse at once what could never run."""
    require_choice("backend", name, BACKENDS)
    if name in _CPU_PATHS and name not in _cpu_paths():
        raise InputError(f'this processor has no {name}; use backend="auto"')
    if name == "triton" and find_spec("triton") is None:
        raise InputError('triton is not installed; run `pip install triton`, or use backend="auto"')
    if name == "torch-radon":
        if find_spec("torch_radon") is None:
            raise InputError(
                'torch-radon is not installed; build it from source for CUDA, or use backend="auto"'
            )
        if geometry.shift or geometry.center != (geometry.bins - 1) / 2:
            raise InputError('torch-radon has no off-centre detector or axis; use backend="auto"')


def make_backend(name: str, geometry: Geometry, device: torch.device, dtype: torch.dtype) -> TorchBackend:
    if name == "auto" and device.type == "cpu":
        name = _cpu_paths()[0]
    elif name == "auto" and device.type == "cuda" and find_spec("triton"):
        name = "triton"
    if dtype == torch.float32 and name in _CPU_PATHS and device.type == "cpu":
        from lightning_recon.physics.ct.backends.cpu import CpuBackend

        return CpuBackend(geometry, name)
    if dtype == torch.float32 and name in _TOLERANCES and _agrees(name, device, bool(geometry.curvature)):
        return _gpu_backend(name, geometry)
    return TorchBackend(geometry)


def _cpu_paths() -> tuple[str, ...]:
    from lightning_recon.physics.ct.backends.cpu import (
        cpu_paths,
    )  # Importing numba is slow, and MRI may not need it.

    return cpu_paths()


def _gpu_backend(name: str, geometry: Geometry) -> TorchBackend:
    if name == "triton":
        from lightning_recon.physics.ct.backends.triton_backend import TritonBackend

        return TritonBackend(geometry)
    from lightning_recon.physics.ct.backends.torch_radon_backend import TorchRadonBackend

    return TorchRadonBackend(geometry)


@cache
def _agrees(name: str, device: torch.device, fan: bool) -> bool:
    geometry = Geometry((24, 32), np.array([0.0, 0.5, 1.2, 2.0, 2.9, 4.0, 5.3]), 48, 0.9, 23.5, 0.5, fan / 80)
    # Smooth, so that another interpolation passes; off centre, so that a mirror image does not.
    image = torch.exp(-((torch.arange(24.0)[:, None] - 9) ** 2 + (torch.arange(32.0) - 20) ** 2) / 24)[None]
    reference = TorchBackend(geometry)
    sinogram = reference.project(image)
    try:
        candidate, errors = _gpu_backend(name, geometry), []
        for method, given in (("project", image), ("backproject", sinogram), ("smear", sinogram)):
            expected = getattr(reference, method)(given)
            errors.append(
                (getattr(candidate, method)(given.to(device)).cpu() - expected).norm() / expected.norm()
            )
        error = float(torch.stack(errors).max())
        if error <= _TOLERANCES[name]:
            return True
        cause = f"differs from the reference by {error:.2%}"
    except Exception as failure:  # A driver or compiler can fail in any way.
        cause = f"failed on {device} ({failure})"
    warnings.warn(f"the {name} projector {cause}; using the slower torch one", RuntimeWarning, stacklevel=2)
    return False
