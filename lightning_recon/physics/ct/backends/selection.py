"""Which back end serves a tensor. A GPU back end must first agree with the reference."""

from collections.abc import Callable
from functools import cache
from importlib.util import find_spec

import numpy as np
import torch

from lightning_recon.errors import InputError, require_choice
from lightning_recon.physics.ct.backends.reference import TorchBackend
from lightning_recon.physics.ct.backends.slow_path import warn_of_slow_path
from lightning_recon.physics.ct.geometry import Geometry

_CPU_PATHS = ("avx512", "avx2", "portable")
BACKENDS = ("auto", "torch", *_CPU_PATHS, "triton", "torch-radon")
TOLERANCES = {"triton": 1e-4, "torch-radon": 5e-2}
"""The relative difference from the reference that passes: float32's rounding, and another interpolation."""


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
    """Return the back end for such tensors."""
    name = choose_backend(
        name, device, dtype, lambda gpu: self_check_fault(gpu, device, bool(geometry.curvature))
    )
    if name in _CPU_PATHS:
        from lightning_recon.physics.ct.backends.cpu import CpuBackend

        return CpuBackend(geometry, name)
    return TorchBackend(geometry) if name == "torch" else _gpu_backend(name, geometry)


def choose_backend(
    name: str, device: torch.device, dtype: torch.dtype, fault_of: Callable[[str], str | None]
) -> str:
    """Return the name of the back end for such tensors. Where the reference stands in for a GPU's kernels, it warns.

    `fault_of` gives the result of a GPU back end's self-check.
    """
    if name == "torch" or device.type == "meta":  # Meta tensors have shapes, and nothing to compute.
        return "torch"
    if device.type == "cpu" and name not in TOLERANCES:
        if dtype != torch.float32:
            return "torch"
        return _cpu_paths()[0] if name == "auto" else name
    if obstacle := _obstacle(name, device, dtype):
        warn_of_slow_path(obstacle)
        return "torch"
    name = "triton" if name == "auto" else name
    if fault := fault_of(name):
        warn_of_slow_path(fault, topic=name)
        return "torch"
    return name


def _obstacle(name: str, device: torch.device, dtype: torch.dtype) -> str | None:
    """Return why no GPU kernels can be tried on such tensors, if there is a reason."""
    if name in _CPU_PATHS:
        return f'the {name} projector runs on the CPU only, unlike backend="auto"'
    if name == "auto" and device.type != "cuda":
        return f"the triton projector needs CUDA, and the data are on {device.type}"
    if dtype != torch.float32:
        return f"the GPU projectors take float32 only, and the data are {dtype}"
    if name == "auto" and find_spec("triton") is None:
        return "triton is not installed (`pip install triton` adds it)"
    return None


def _cpu_paths() -> tuple[str, ...]:
    # Importing numba is slow, and MRI may not need it.
    from lightning_recon.physics.ct.backends.cpu import cpu_paths

    return cpu_paths()


def _gpu_backend(name: str, geometry: Geometry) -> TorchBackend:
    if name == "triton":
        from lightning_recon.physics.ct.backends.triton_backend import TritonBackend

        return TritonBackend(geometry)
    from lightning_recon.physics.ct.backends.torch_radon_backend import TorchRadonBackend

    return TorchRadonBackend(geometry)


@cache
def self_check_fault(name: str, device: torch.device, fan: bool) -> str | None:
    """Return what goes wrong when a GPU back end solves a tiny problem, or `None` if it matches the reference."""
    geometry = Geometry((24, 32), np.array([0.0, 0.5, 1.2, 2.0, 2.9, 4.0, 5.3]), 48, 0.9, 23.5, 0.5, fan / 80)
    # Smooth, so that another interpolation passes; off centre, so that a mirror image does not.
    image = torch.exp(-((torch.arange(24.0)[:, None] - 9) ** 2 + (torch.arange(32.0) - 20) ** 2) / 24)[None]
    reference = TorchBackend(geometry)
    sinogram = reference.project(image)

    def largest_error() -> float:
        candidate, errors = _gpu_backend(name, geometry), []
        inputs = {"project": image, "backproject": sinogram, "smear": sinogram, "unsmear": image}
        for method, given in inputs.items():
            expected, found = getattr(reference, method)(given), getattr(candidate, method)(given.to(device))
            errors.append((found.cpu() - expected).norm() / expected.norm())
        return float(torch.stack(errors).max())

    return describe_fault(name, device, largest_error)


def describe_fault(name: str, device: torch.device, measure_error: Callable[[], float]) -> str | None:
    """Run a GPU back end's self-check. Returns how it failed, or `None` if its relative error is within tolerance."""
    try:
        error = measure_error()
    except Exception as failure:  # A driver or compiler can fail in any way.
        return f"the {name} projector failed on {device} ({failure})"
    if error <= TOLERANCES[name]:
        return None
    return f"the {name} projector differs from the reference by {error:.2%}"
