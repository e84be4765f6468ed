"""The cone beam's vector and Triton kernels against the float64 reference."""

import os
import types

import numpy as np
import pytest
import torch

import lightning_recon as lr
from lightning_recon.physics.ct.cone import cpu
from tests.objects import error
from tests.processes import python


@pytest.mark.skipif(os.name != "posix", reason="needs mprotect")
def test_every_instruction_set_agrees_and_stays_inside_its_arrays():
    assert "agrees" in python("-m", "tests.physics.cone_geometries", "guarded")


def test_tables_tiles_and_threads_leave_the_result_alone(monkeypatch):
    found, expected = (
        lr.ConeBeam((40, 19, 35), np.arange(7.0), (37, 30), 50, 20, 1.5, tilt=0.05, backend=name)
        for name in ("auto", "torch")
    )
    x, y = torch.rand(found.image_shape), torch.rand(found.data_shape)
    x[:, 3:12, 10:] = 0  # Empty columns are skipped.
    monkeypatch.setattr(cpu, "_TABLE_VIEWS", (3, 3))
    monkeypatch.setattr(cpu, "_PART_SAMPLES", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    for use in (lambda cone: cone(x), lambda cone: cone.adjoint(y), lambda cone: cone.fbp(y)):
        assert error(use(found), use(expected)) < 1e-5


def test_triton_kernels_in_the_interpreter():
    pytest.importorskip("triton")
    assert "agrees" in python("-m", "tests.physics.cone_geometries", "triton", TRITON_INTERPRET="1")


def test_each_triton_kernel_compiles_once_for_an_a100(tmp_path, monkeypatch):
    """Triton's own dispatch and compiler run. Only the driver, and so the launch, are left out."""
    triton = pytest.importorskip("triton")
    from triton.backends.compiler import GPUTarget

    from lightning_recon.physics.ct.cone.triton_backend import TritonCone

    driver = types.SimpleNamespace(
        get_current_device=lambda: "an A100",
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", 80, 32),
    )
    compiled = []

    def compile_only(kernel, grid):
        return lambda *arguments: compiled.append(kernel.run(*arguments, grid=grid, warmup=True))

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(triton.runtime.driver, "_active", driver)
    monkeypatch.setattr(triton.runtime.JITFunction, "__getitem__", compile_only)
    for side in (1, 16, 21):
        geometry = lr.ConeBeam(side, np.linspace(0, 6, side), side, 40, 20).geometry
        for backend in (TritonCone(geometry, joseph) for joseph in (True, False)):
            volume = torch.ones(geometry.volume_shape)
            list(backend.project(volume))
            backend.backproject(torch.ones(geometry.data_shape).__getitem__, volume)
    assert len(set(map(id, compiled))) == 4
    assert all(kernel.asm["cubin"].startswith(b"\x7fELF") for kernel in compiled)
