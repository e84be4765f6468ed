"""A GPU back end's results beside those of the CPU's kernels, on a simulated scan."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_recon.methods.run import run
from lightning_recon.methods.table import make_method
from lightning_recon.physics.ct.backends.selection import TOLERANCES, self_check_fault
from lightning_recon.physics.ct.fan import FanBeam
from lightning_recon.physics.ct.parallel import ParallelBeam
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.physics.phantoms import random_phantom
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library

SIZE, VIEWS, ITERATIONS = 250, 91, 5
"""A scan of a usual size, whose pixels and rays do not fill a whole number of the kernels' blocks."""
_OFFSET = 1.3
"""How far the detector and the source are off centre, for the back ends that allow it."""
_NOISE = 0.01
"""The noise that the reconstruction is told to expect, as a share of the mean line integral."""
_RECONSTRUCTION_TOLERANCE = 1e-3
"""Rounding builds up over the iterations, so a reconstruction gets ten times the slack of one Triton kernel."""


@dataclass(frozen=True)
class Finding:
    """One line of the check, and whether it is a pass."""

    text: str
    passed: bool


def compare_with_cpu(backend: str, device: torch.device) -> Iterator[Finding]:
    """Yield a finding for each operation on each beam. A difference is a norm, relative to the CPU's result."""
    rng = np.random.default_rng(0)
    # Two slices that are not square, so that a mixed-up axis shows.
    images = torch.stack([random_phantom(SIZE, rng)[SIZE // 10 :] for _ in range(2)])
    offset = 0.0 if backend == "torch-radon" else _OFFSET
    for beam in ("parallel", "fan"):
        # The operator would turn to the reference after this fault, and then pass.
        if backend in TOLERANCES and (fault := self_check_fault(backend, device, beam == "fan")):
            yield Finding(f"{beam:9}{fault}", False)
            continue
        on_cpu, on_gpu = (_scanner(beam, images.shape[1:], offset, name) for name in ("auto", backend))
        sinograms = on_cpu(images)
        tolerance = TOLERANCES.get(backend, TOLERANCES["triton"])
        operations: list[tuple[str, Callable[[RayTransform, Tensor], Tensor], Tensor, float]] = [
            ("forward", RayTransform.forward, images, tolerance),
            ("adjoint", RayTransform.adjoint, sinograms, tolerance),
            ("FBP", RayTransform.fbp, sinograms, tolerance),
            ("FBP's gradient", _fbp_gradient, images, max(tolerance, _RECONSTRUCTION_TOLERANCE)),
            ("TV reconstruction", _reconstruct, sinograms[0], max(tolerance, _RECONSTRUCTION_TOLERANCE)),
        ]
        for name, operation, given, limit in operations:
            expected, label = operation(on_cpu, given), f"{beam:9}{name:18}"
            try:
                result = operation(on_gpu, given.to(device)).cpu()
            except Exception as failure:  # A driver or compiler can fail in any way.
                yield Finding(f"{label}failed ({failure})", False)
                continue
            difference = float((result - expected).norm() / expected.norm())
            yield Finding(f"{label}differs by {difference:.1e}, at most {limit:.0e}", difference <= limit)


def _scanner(beam: str, shape: torch.Size, offset: float, backend: str) -> RayTransform:
    """Return a scanner in which no length is 1, so that a missing factor shows."""
    bins = 2 * SIZE + 1
    center, turn = (bins - 1) / 2 + offset, np.arange(VIEWS) * 2 * np.pi / VIEWS
    if beam == "parallel":
        return ParallelBeam(shape, turn / 2, bins, 0.4, 0.5, center, backend=backend)
    return FanBeam(shape, turn, bins, SIZE, SIZE / 2, 0.6, 0.5, center, offset, backend=backend)


def _fbp_gradient(operator: RayTransform, images: Tensor) -> Tensor:
    """Return the transpose of FBP applied to `images`, as training through an FBP computes it."""
    sinograms = images.new_zeros(len(images), *operator.data_shape, requires_grad=True)
    return torch.autograd.grad(operator.fbp(sinograms), sinograms, images)[0]


def _reconstruct(operator: RayTransform, sinogram: Tensor) -> Tensor:
    scan = Scan(sinogram, operator, noise=_NOISE * float(sinogram.mean()))
    return run(make_method("tv", {"iterations": ITERATIONS}), scan, Library(), check=False).image
