"""The GPU back ends, without a GPU."""

import importlib.machinery
import sys
import types

import astra
import numpy as np
import pytest
import torch

import lightning_recon as lr
from lightning_recon.physics.ct.backends import selection, slow_path
from lightning_recon.physics.ct.backends.reference import TorchBackend
from tests.objects import astra_project, disc, error, half_turn, phantom
from tests.processes import python


@pytest.fixture(autouse=True)
def fresh_checks(monkeypatch):
    monkeypatch.setattr(slow_path, "_warned", set())
    selection.self_check_fault.cache_clear()
    yield
    selection.self_check_fault.cache_clear()


def test_triton_kernels_in_the_interpreter():
    pytest.importorskip("triton")
    assert "agrees" in python("-m", "tests.physics.triton_interpreted", TRITON_INTERPRET="1")


def test_each_triton_kernel_compiles_once_for_an_a100_whatever_the_sizes(tmp_path, monkeypatch):
    """Triton's own dispatch and compiler run. Only the driver, and so the launch, are left out."""
    triton = pytest.importorskip("triton")
    from triton.backends.compiler import GPUTarget

    from lightning_recon.physics.ct.backends import triton_backend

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
    # Triton would single out 1, multiples of 16, and the aligned first slice of a batch.
    for shape, views, bins in (((1, 1), 1, 1), ((16, 32), 16, 48), ((21, 13), 7, 33), ((32, 1), 61, 16)):
        for beam in (
            lr.ParallelBeam(shape, half_turn(views), bins),
            lr.FanBeam(shape, half_turn(views), bins, 40, det_spacing=0.3, center=2, src_offset=1),
        ):
            backend = triton_backend.TritonBackend(beam.geometry)
            for image, sinogram in zip(torch.ones(2, 1, *shape), torch.ones(2, 1, views, bins), strict=True):
                backend.project(image), backend.unsmear(image)
                backend.backproject(sinogram), backend.smear(sinogram)
        assert len(set(map(id, compiled))) == 4
    assert all(kernel.asm["cubin"].startswith(b"\x7fELF") for kernel in compiled)


def test_a_backend_that_cannot_run_falls_back():
    pytest.importorskip("triton")
    with pytest.warns(RuntimeWarning, match="triton projector failed on cpu"):
        sinogram = lr.ParallelBeam(16, half_turn(5), backend="triton")(phantom(16))
    assert error(sinogram, lr.ParallelBeam(16, half_turn(5))(phantom(16))) < 1e-5


@pytest.mark.parametrize(
    ("name", "device", "dtype", "installed", "cause"),
    [
        ("auto", "cuda", torch.float32, False, "triton is not installed"),
        ("auto", "cuda", torch.float32, True, "failed on cuda.*no compiler"),
        ("auto", "cuda", torch.float64, True, "float32 only"),
        ("triton", "cuda", torch.float64, True, "float32 only"),
        ("torch-radon", "cuda", torch.float64, True, "float32 only"),
        ("auto", "mps", torch.float32, True, "needs CUDA"),
        ("portable", "cuda", torch.float32, True, "CPU only"),
    ],
)
def test_every_route_to_the_slow_path_warns_once(monkeypatch, name, device, dtype, installed, cause):
    def broken(name, geometry):
        raise RuntimeError("no compiler")

    monkeypatch.setattr(selection, "find_spec", lambda name: installed or None)
    monkeypatch.setattr(selection, "_gpu_backend", broken)
    beams = lr.ParallelBeam(8, half_turn(3)), lr.ParallelBeam(8, half_turn(4)), lr.FanBeam(8, [0.0], 9, 20)
    with pytest.warns(RuntimeWarning, match=f"{cause}.*slower") as caught:
        chosen = [selection.make_backend(name, beam.geometry, torch.device(device), dtype) for beam in beams]
    assert (len(caught), set(map(type, chosen))) == (1, {TorchBackend})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "device"), [("torch", "cuda"), ("auto", "cpu")])
def test_the_reference_is_silent_where_it_stands_in_for_no_gpu_kernel(name, device):
    geometry = lr.ParallelBeam(8, [0.0]).geometry
    assert type(selection.make_backend(name, geometry, torch.device(device), torch.float64)) is TorchBackend


def test_deterministic_runs_take_the_gradient_of_fbp_from_the_reference(monkeypatch):
    pytest.importorskip("triton")
    from lightning_recon.physics.ct.backends.triton_backend import TritonBackend

    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    geometry, images = lr.ParallelBeam(16, half_turn(5)).geometry, phantom(16)[None]
    with pytest.warns(RuntimeWarning, match="not deterministic.*slower"):
        assert torch.equal(TritonBackend(geometry).unsmear(images), TorchBackend(geometry).unsmear(images))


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
            assert sinograms.is_contiguous()
            assert sinograms.shape[1] <= 4096, "the real library overruns its table of angles"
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


@pytest.mark.parametrize("views", [4096, 4097, 9000])
def test_torch_radon_takes_more_views_than_its_limit(torch_radon, views):
    angles = np.random.default_rng(0).uniform(0, np.pi, views)
    theirs, ours = (lr.ParallelBeam((8, 12), angles, 16, backend=name) for name in ("torch-radon", "torch"))
    images = torch.stack([disc((8, 12), 3, x) for x in (-2, 1)])
    sinograms = ours(images)
    assert 1e-4 < error(theirs(images), sinograms) < 0.05
    assert 1e-4 < error(theirs.adjoint(sinograms), ours.adjoint(sinograms)) < 0.05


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
