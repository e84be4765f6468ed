"""Runs that cannot fit in memory."""

import re
import resource
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.errors import refusing_failed_allocation
from lightning_recon.methods import memory_check
from lightning_recon.methods.analytic.direct import Fbp
from lightning_recon.methods.footprint import Sizes
from lightning_recon.methods.table import make_method
from lightning_recon.physics import memory
from lightning_recon.physics.devices import CPU
from lightning_recon.physics.memory import Room, available_memory
from tests.objects import phantom

GB = 10**9
BEAM = lr.ParallelBeam(32, np.arange(20) * np.pi / 20)
MEMINFO = {"proc/meminfo": "MemTotal: 64000 kB\nMemAvailable:    50000 kB\nSwapFree: 1000 kB\n"}
VERSION_2 = MEMINFO | {
    "proc/self/cgroup": "0::/job/step\n",
    "cgroup/job/step/memory.max": "max\n",
    "cgroup/job/step/memory.current": "100\n",
    "cgroup/job/memory.max": "9000\n",
    "cgroup/job/memory.current": "4000\n",
    "cgroup/job/memory.stat": "anon 3700\nactive_file 100\ninactive_file 200\n",
}
VERSION_1 = MEMINFO | {  # A container sees its own group at the root, under the host's name for it.
    "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/docker/abc\n",
    "cgroup/memory/memory.limit_in_bytes": "9000\n",
    "cgroup/memory/memory.usage_in_bytes": "4000\n",
    "cgroup/memory/memory.memsw.limit_in_bytes": "9500\n",
    "cgroup/memory/memory.memsw.usage_in_bytes": "4100\n",
    "cgroup/memory/memory.stat": "inactive_file 1\ntotal_inactive_file 200\n",
}
NO_SWAP = {"cgroup/job/memory.swap.max": "0\n", "cgroup/job/memory.swap.current": "0\n"}


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Makes the given files all that the system tells of its memory."""
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)

    def describe(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return describe


@pytest.fixture
def sinogram(tmp_path):
    np.save(tmp_path / "sinogram.npy", BEAM(phantom(32)).numpy())
    return ("reconstruct", "sinogram.npy", "--angles", "0:180", "-o", "image.npy")


def leave(patch, size):
    patch.setattr(memory_check, "available_memory", lambda _: Room(size, "free"))


@pytest.mark.parametrize(
    ("files", "size"),
    [
        (MEMINFO, 51000 * 1024),
        (VERSION_2, 5300 + 1000 * 1024),
        (VERSION_2 | NO_SWAP, 5300),
        (VERSION_1, 5600),
    ],
)
def test_the_tightest_limit_counts_with_caches_and_swap_as_free(system, files, size):
    system(files)
    assert available_memory(CPU).size == size


def test_what_is_mapped_already_counts_against_the_address_limit(system, monkeypatch):
    system(MEMINFO | {"proc/self/status": "Name:\tpython\nVmSize:\t    3000 kB\n"})
    monkeypatch.setattr(resource, "getrlimit", lambda _: (4000 * 1024, resource.RLIM_INFINITY))
    assert available_memory(CPU) == (1000 * 1024, "left under `ulimit -v`")


def test_macos_and_a_gpu_are_asked_in_their_own_ways(system, monkeypatch):
    report = (
        "Mach Virtual Memory Statistics: (page size of 16384 bytes)\nPages free:       10.\nPages active:   20.\n"
        "Pages inactive:   30.\nPages speculative:   4.\nPages wired down:   500.\n"
    )
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(subprocess, "run", lambda words, **_: subprocess.CompletedProcess(words, 0, report))
    assert available_memory(CPU).size == 64 * 16384
    for name, answer in (("mem_get_info", (700, 2000)), ("memory_reserved", 300), ("memory_allocated", 100)):
        monkeypatch.setattr(torch.cuda, name, lambda _, answer=answer: answer)
    assert available_memory(torch.device("cuda:1")) == (900, "free on cuda:1")


def test_too_large_an_image_is_refused_before_the_file_is_prepared(sinogram, refused, monkeypatch):
    leave(monkeypatch, 9 * GB)
    monkeypatch.delattr("lightning_recon.preparation.ct.pipeline.line_integral_rows")
    line = refused(*sinogram, "--size", 16000)
    assert re.search(
        r"auto needs .* 16000x16000, and 9.0 GB are free; an image of \d{4}x.* fbp would fit", line
    )


def test_a_beamline_slice_is_accepted_in_4_gb_and_a_program_is_refused_too(monkeypatch):
    leave(monkeypatch, 4 * GB)
    memory_check.require_memory(make_method("auto"), CPU, lr.ParallelBeam(2048, np.zeros(1500)))
    with pytest.raises(lr.InputError, match="tv needs at least"):
        lr.reconstruct(lr.Scan(torch.ones(20, 32), lr.ParallelBeam(16000, BEAM.angles, 32)), "tv")


@given(
    st.sampled_from(["auto", "tv", "pnp-admm"]),
    st.sampled_from([(16000, 16000), (9000, 16000), (900, 1200, 1200)]),
    st.integers(GB, 8 * GB),
)
def test_the_size_that_is_named_is_accepted_and_not_far_too_small(name, shape, room):
    def require(shape):
        memory_check.require_memory(make_method(name), CPU, BEAM, Sizes(tuple(shape), 10**6))

    with pytest.MonkeyPatch.context() as patch:
        leave(patch, room)
        with pytest.raises(lr.InputError) as refusal:
            require(shape)
        named = [int(side) for side in re.search(r"; an image of ([\dx]+)", str(refusal.value))[1].split("x")]
        require(named)
        with pytest.raises(lr.InputError):
            require([round(1.4 * side) for side in named])


@pytest.mark.parametrize("allocate", [torch.empty, np.empty])
def test_a_failed_allocation_ends_in_one_line(sinogram, refused, monkeypatch, allocate):
    monkeypatch.setattr(Fbp, "__call__", lambda *_: allocate(2**58))
    assert "the memory ran out" in refused(*sinogram, "--method", "fbp")


def test_other_errors_are_not_blamed_on_memory():
    with pytest.raises(RuntimeError, match="size"), refusing_failed_allocation():
        torch.ones(2) + torch.ones(3)
