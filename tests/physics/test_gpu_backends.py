"""The GPU back ends, without a GPU."""

import importlib.machinery
import sys
import types

import astra
import numpy as np
import pytest
import torch

import lightning_recon as lr
from lightning_recon.physics.ct.backends import selection
from tests.objects import astra_project, error, half_turn, phantom
from tests.processes import python


@pytest.fixture(autouse=True)
def fresh_checks():
    selection._agrees.cache_clear()
    yield
    selection._agrees.cache_clear()


def test_triton_kernels_in_the_interpreter():
    pytest.importorskip("triton")
    assert "agrees" in python("-m", "tests.physics.triton_interpreted", TRITON_INTERPRET="1")


@pytest.mark.parametrize(
    ("name", "constants"),
    [
        ("project", {"LINES": 512}),
        ("backproject", {"VIEWS": 360, "REACH": 2, "EXACT": True}),
        ("backproject", {"VIEWS": 360, "REACH": 1, "EXACT": False}),
    ],
)
def test_triton_kernels_compile_for_an_a100(name, constants, tmp_path, monkeypatch):
    triton = pytest.importorskip("triton")
    from triton.backends.compiler import GPUTarget

    from lightning_recon.physics.ct.backends import triton_backend, triton_kernels

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    kernel, constants = getattr(triton_kernels, name), constants | {"BLOCK": triton_backend.BLOCK}
    kinds = ["*fp32"] * 3 + ["i32"] * 4 + ["fp32"] * 5 + ["constexpr"] * len(constants)
    source = triton.compiler.ASTSource(kernel, dict(zip(kernel.arg_names, kinds, strict=True)), constants)
    assert triton.compile(source, GPUTarget("cuda", 80, 32)).asm["cubin"].startswith(b"\x7fELF")


def test_a_backend_that_cannot_run_falls_back():
    pytest.importorskip("triton")
    with pytest.warns(RuntimeWarning, match="triton projector failed on cpu"):
        sinogram = lr.ParallelBeam(16, half_turn(5), backend="triton")(phantom(16))
    assert error(sinogram, lr.ParallelBeam(16, half_turn(5))(phantom(16))) < 1e-5


@pytest.fixture
def torch_radon(monkeypatch):
    """A stand-in with torch-radon's interface. It projects with another of ASTRA's models."""
    module = types.ModuleType("torch_radon")
    module.__spec__, module.mirror, module.calls = importlib.machinery.ModuleSpec("torch_radon", None), 1, 0

    class Volume2D:
        def set_size(self, height, width):
            self.shape = height, width

    class ParallelBeam:
        def __init__(self, det_count, angles, det_spacing, volume):
            self.kind, self.shape = "strip", volume.shape
            self.rays = astra.create_proj_geom(
                "parallel", det_spacing, det_count, module.mirror * angles.numpy()
            )

        def forward(self, images):
            module.calls += 1
            return torch.from_numpy(
                np.stack([astra_project(self.kind, self.rays, image) for image in images])
            )

        def backward(self, sinograms):
            projector = astra.create_projector(self.kind, self.rays, astra.create_vol_geom(*self.shape))
            return torch.from_numpy(
                np.stack([astra.create_backprojection(s.numpy(), projector)[1] for s in sinograms])
            )

    class FanBeam(ParallelBeam):
        def __init__(self, det_count, angles, src_dist, det_dist, det_spacing, volume):
            self.kind, self.shape = "strip_fanflat", volume.shape
            self.rays = astra.create_proj_geom(
                "fanflat", det_spacing, det_count, angles.numpy(), src_dist, det_dist
            )

    module.Volume2D, module.ParallelBeam, module.FanBeam = Volume2D, ParallelBeam, FanBeam
    monkeypatch.setitem(sys.modules, "torch_radon", module)
    yield module
    sys.modules.pop("lightning_recon.physics.ct.backends.torch_radon_backend", None)


@pytest.mark.parametrize(
    ("kind", "arguments"), [(lr.ParallelBeam, (0.6, 0.5)), (lr.FanBeam, (70, 30, 0.8, 0.5))]
)
def test_torch_radon_is_used_when_it_agrees(torch_radon, kind, arguments):
    theirs, ours = (kind(64, half_turn(20), 80, *arguments, backend=name) for name in ("torch-radon", "auto"))
    sinogram = ours(phantom())
    assert 1e-4 < error(theirs(phantom()), sinogram) < 0.03
    assert 1e-4 < error(theirs.adjoint(sinogram), ours.adjoint(sinogram)) < 0.1
    assert torch_radon.calls == 2


def test_torch_radon_is_dropped_when_it_disagrees(torch_radon):
    torch_radon.mirror = -1
    with pytest.warns(RuntimeWarning, match="differs from the reference"):
        sinogram = lr.ParallelBeam(64, half_turn(20), backend="torch-radon")(phantom())
    assert error(sinogram, lr.ParallelBeam(64, half_turn(20))(phantom())) < 1e-5


def test_torch_radon_refuses_an_offset(torch_radon):
    with pytest.raises(lr.InputError, match="off-centre"):
        lr.ParallelBeam(64, [0.0], center=20, backend="torch-radon")


def test_missing_torch_radon_is_reported_at_once(monkeypatch):
    monkeypatch.setattr(selection, "find_spec", lambda name: None)
    with pytest.raises(lr.InputError, match=r"not installed.*auto"):
        lr.ParallelBeam(64, [0.0], backend="torch-radon")
