"""Every vector path that this machine can run, against the float64 reference."""

import os

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils.data import DataLoader

import lightning_recon as lr
from lightning_recon.physics import compiled
from lightning_recon.physics.ct.backends.cpu import CpuBackend, cpu_paths
from lightning_recon.physics.ct.backends.reference import TorchBackend
from tests.objects import half_turn, phantom
from tests.physics.geometries import assert_agrees, geometries
from tests.processes import python


@pytest.mark.parametrize("path", cpu_paths())
@settings(max_examples=60)
@given(geometry=geometries(), slices=st.sampled_from([1, 9]))
def test_agrees_with_the_reference(path, geometry, slices):
    assert_agrees(CpuBackend(geometry, path), 2e-5, slices)


def test_the_reference_runs_on_other_devices():
    beam = lr.FanBeam((9, 12), half_turn(4), 15, 30)
    sinogram = beam(torch.empty(2, 9, 12, device="meta"))
    assert (beam.adjoint(sinogram).device.type, beam.fbp(sinogram).shape) == ("meta", (2, 9, 12))
    assert all(type(backend) is TorchBackend for backend in beam._backends.values())


@pytest.mark.skipif(os.name != "posix", reason="needs mprotect")
def test_kernels_stay_inside_their_arrays():
    assert "no fault" in python("-m", "tests.physics.guard_pages")


def test_a_second_process_loads_the_kernels_from_the_cache():
    lr.ParallelBeam(8, [0.0]).normal(torch.ones(8, 8))
    script = (
        "import torch, lightning_recon as lr; lr.ParallelBeam(8, [0.0]).normal(torch.ones(8, 8));"
        "from lightning_recon.physics.ct.backends.cpu import project_views as a, backproject_rows as b;"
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


def test_threads_follow_torch_and_leave_the_result_alone(threads, monkeypatch):
    beam, pools, real_pool = lr.ParallelBeam(64, half_turn(40)), [], compiled._pool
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
