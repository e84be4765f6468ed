"""Every vector path that this machine can run, against the float64 reference."""

import os
import tracemalloc
from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.data import DataLoader

import lightning_recon as lr
from lightning_recon.physics import compiled
from lightning_recon.physics.ct.backends.cpu import CpuBackend, cpu_paths
from lightning_recon.physics.ct.backends.plan import choose_plan
from lightning_recon.physics.ct.backends.reference import TorchBackend
from tests.forks import output_of
from tests.objects import half_turn, phantom
from tests.physics.geometries import assert_agrees, backends, even_geometries, geometries
from tests.processes import python

METHODS = ("project", "backproject", "smear")


def random_batch(geometry, method, slices):
    shape = geometry.image_shape if method == "project" else geometry.data_shape
    return torch.rand(slices, *shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("path", cpu_paths())
@given(geometry=geometries(40), slices=st.sampled_from([1, 2, 9, 21]))
def test_agrees_with_the_reference(path, geometry, slices):
    assert_agrees(CpuBackend(geometry, path), 2e-5, slices)


@settings(max_examples=120)
@given(geometries() | even_geometries())
def test_every_plan_agrees_with_the_reference(geometry):
    for backend in backends(geometry):
        assert_agrees(backend, 2e-5)


@settings(max_examples=60)
@given(geometries(50) | even_geometries(), st.integers(2, 21))
def test_a_slice_is_the_same_to_the_last_bit_in_any_batch(geometry, slices):
    for backend, method in product(backends(geometry), METHODS):
        batch, apply = random_batch(geometry, method, slices + 1), getattr(backend, method)
        batch[1] = torch.nan
        whole = apply(batch)
        for index in (0, slices // 2 + 1, slices):
            assert torch.equal(whole[index], apply(batch[index, None])[0])


LARGE = {
    # More views than are interleaved at once, and sides that fill no whole band.
    "dense": lr.ParallelBeam((37, 50), half_turn(200), 70, center=31.3),
    "fine bins": lr.ParallelBeam(38, half_turn(800), 70, 0.7),
    "dense fan": lr.FanBeam(41, 2 * half_turn(780), 60, 70, 30, center=27.8),
    # More lines than a slab has, and positions that wrap around in fixed point.
    "two slabs": lr.ParallelBeam(531, half_turn(8) + np.pi / 16, 760, center=371.2),
    "tall fan": lr.FanBeam((600, 30), [0.2, 0.7, 1.2, 2.4], 900, 305, 100),
}


@pytest.mark.parametrize("beam", LARGE.values(), ids=LARGE)
@pytest.mark.parametrize("method", METHODS)
def test_large_scans_agree_with_the_reference_in_any_batch_and_on_any_threads(beam, method, threads):
    batch = random_batch(beam.geometry, method, 3)
    expected = getattr(TorchBackend(beam.geometry), method)(batch[2:].double())
    for backend in backends(beam.geometry):
        threads(1)
        alone = getattr(backend, method)(batch[2:])
        assert (alone - expected).abs().max() < 2e-5 * expected.max()
        threads(3)
        assert torch.equal(getattr(backend, method)(batch)[2:], alone)


@pytest.mark.parametrize("beam", LARGE.values(), ids=LARGE)
def test_the_adjoint_of_a_stack_is_its_transpose(beam):
    x, y = (random_batch(beam.geometry, method, 4) - 0.5 for method in METHODS[:2])
    for backend in backends(beam.geometry):
        projected, spread = backend.project(x).double(), backend.backproject(y).double()
        gaps = (projected * y).sum((1, 2)) - (x * spread).sum((1, 2))
        # Signs are random, so a product's usual size is under the norm of one factor.
        assert (gaps.abs() < 1e-5 * projected.norm(dim=(1, 2))).all()


@pytest.mark.parametrize(
    ("beam", "lanes", "expected"),
    [
        (lr.ParallelBeam(512, half_turn(60)), 16, (16, [(4, 16)])),
        (lr.ParallelBeam(512, half_turn(60)), 8, (0, [(8, 16)])),
        (lr.ParallelBeam(512, torch.linspace(0, np.pi, 901), center=230.2), 16, (16, [(4, 226)])),
        (lr.ParallelBeam(512, np.linspace(0, np.pi, 900)), 16, (16, [(2, 225), (2, 225)])),
        (lr.ParallelBeam(512, np.arange(360) * 0.01), 8, (8, [(1, 360)])),
        (lr.ParallelBeam(512, np.arange(360) * 0.01), 4, (0, [(1, 360)])),
        (lr.ParallelBeam((500, 512), half_turn(60)), 16, (16, [(1, 60)])),
        (lr.FanBeam(512, 2 * half_turn(360), 726, 1000), 16, (0, [(8, 46)])),
        (lr.FanBeam(512, 2 * half_turn(360), 726, 1000, center=340.0), 8, (0, [(4, 90)])),
    ],
)
def test_even_views_share_their_rays(beam, lanes, expected):
    plan = choose_plan(beam.geometry, lanes)
    assert (plan.permuted_lanes, [(len(one), len(one.geometry.angles)) for one in plan.stacks]) == expected


@pytest.mark.parametrize(("lanes", "sizes"), [(16, [4, 4, 4, 4, 1, 1]), (4, [16, 2])])
def test_slices_share_their_rays_where_views_cannot(lanes, sizes):
    plan = choose_plan(lr.ParallelBeam(512, np.arange(360) * 0.01).geometry, lanes)
    assert [group.stop - group.start for group in plan.groups(18)] == sizes


@pytest.mark.parametrize("path", cpu_paths())
def test_a_batch_needs_little_memory_beside_its_result(path, threads):
    threads(1)
    beam, images = lr.ParallelBeam(512, half_turn(8) + 0.1, backend=path), torch.ones(16, 512, 512)
    beam.normal(images)  # Loads the kernels.
    tracemalloc.start()
    beam.normal(images)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * images.nbytes


def test_the_reference_runs_on_other_devices():
    beam = lr.FanBeam((9, 12), half_turn(4), 15, 30)
    sinogram = beam(torch.empty(2, 9, 12, device="meta"))
    assert (beam.adjoint(sinogram).device.type, beam.fbp(sinogram).shape) == ("meta", (2, 9, 12))
    assert all(type(backend) is TorchBackend for backend in beam._backends.values())


@pytest.mark.skipif(os.name != "posix", reason="needs mprotect")
def test_kernels_stay_inside_their_arrays():
    assert "no fault" in output_of("tests.physics.guard_pages")


def test_a_second_process_loads_the_kernels_from_the_cache():
    lr.ParallelBeam(8, [0.0], backend="portable").normal(torch.ones(8, 8))
    script = (
        "import torch, lightning_recon as lr; lr.ParallelBeam(8, [0.0], backend='portable').normal(torch.ones(8, 8));"
        "from lightning_recon.physics.ct.backends.interleaved_kernels import cross_band as a, smear_band as b;"
        "print([(len(k.stats.cache_hits), len(k.stats.cache_misses)) for k in (a, b)])"
    )
    assert python("-c", script).strip() == "[(1, 0), (1, 0)]"


def test_a_kernel_compiles_where_nothing_can_be_cached():
    scope = {}
    exec("def twice(x): return 2 * x", scope)  # It has no file, so numba finds no cache folder.
    assert compiled.kernel(scope["twice"])(4) == 8


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize(
    "beam",
    [
        lr.ParallelBeam(64, half_turn(100)),
        lr.ParallelBeam(64, np.arange(600) * 0.005, center=30.0),
        lr.FanBeam(64, 2 * half_turn(100), 90, 100),
    ],
)
def test_threads_follow_torch_and_leave_the_result_alone(beam, threads, monkeypatch):
    pools, real_pool = [], compiled._pool
    monkeypatch.setattr(
        compiled, "_pool", lambda pid, workers: pools.append(workers) or real_pool(pid, workers)
    )
    threads(1)
    alone = beam.normal(phantom())
    assert not pools
    threads(3)
    assert torch.equal(beam.normal(phantom()), alone)
    assert set(pools) == {2}


def project_in_worker(batch):
    torch.set_num_threads(2)
    beam = lr.ParallelBeam(64, half_turn(40))
    return beam(batch[0]).numpy()


@pytest.mark.filterwarnings("ignore:.*fork", "ignore:This DataLoader will create")
def test_works_in_a_forked_worker_after_the_parent_used_its_threads(threads):
    threads(2)
    expected = project_in_worker([phantom()])
    (result,) = DataLoader([phantom()], collate_fn=project_in_worker, num_workers=1, timeout=120)
    assert np.array_equal(result, expected)
