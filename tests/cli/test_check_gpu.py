"""`check-gpu`, with the CPU in the GPU's place and the reference in Triton's."""

import re

import pytest
import torch

from lightning_recon.cli import device, main
from lightning_recon.evaluation import gpu_check
from lightning_recon.physics.ct.backends import selection
from lightning_recon.physics.ct.backends.reference import TorchBackend

VIEWS = 9


@pytest.fixture
def kernels(monkeypatch):
    """The class that stands in for Triton's back end, for a test to break."""
    pytest.importorskip("triton")
    stand_in = type("StandIn", (TorchBackend,), {})
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "a stand-in")
    monkeypatch.setattr(device, "pick_device", lambda name: torch.device("cpu"))
    monkeypatch.setattr(selection, "_gpu_backend", lambda name, geometry: stand_in(geometry))
    monkeypatch.setattr(gpu_check, "SIZE", 24)
    monkeypatch.setattr(gpu_check, "VIEWS", VIEWS)
    selection.self_check_fault.cache_clear()
    yield stand_in
    selection.self_check_fault.cache_clear()


def mismatches(capsys):
    with pytest.raises(SystemExit, match="does not match"):
        main(["check-gpu"])
    return "\n".join(line for line in capsys.readouterr().out.splitlines() if line.startswith("MISMATCH"))


@pytest.mark.parametrize("backend", ["triton", "torch"])
def test_matching_kernels_pass_with_every_difference_printed(kernels, cli, backend):
    differences = re.findall(
        r"^ok .* differs by (\S+),", cli("check-gpu", "--backend", backend), re.MULTILINE
    )
    assert len(differences) == 10
    assert all(0 < float(difference) < 1e-4 for difference in differences)


@pytest.mark.parametrize("factor", [1.01, float("nan")])
@pytest.mark.parametrize(
    ("method", "operation"),
    [("project", "forward"), ("backproject", "adjoint"), ("smear", "FBP"), ("unsmear", "FBP's gradient")],
)
def test_a_fault_that_the_self_check_misses_is_a_mismatch(kernels, capsys, method, operation, factor):
    def faulty(self, batch):
        wrong = self.geometry.curvature and len(self.geometry.angles) == VIEWS
        return getattr(TorchBackend, method)(self, batch) * (factor if wrong else 1)

    setattr(kernels, method, faulty)
    lines = mismatches(capsys)
    assert re.search(f"fan +{operation} +differs", lines)
    assert "parallel" not in lines


def test_kernels_that_cannot_run_do_not_pass_by_falling_back(kernels, capsys):
    kernels.project = lambda self, images: 1 / 0
    assert mismatches(capsys).count("division by zero") == 2


def test_without_a_gpu_it_says_that_nothing_was_checked(monkeypatch, refused):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert "no CUDA GPU here, so nothing was checked" in refused("check-gpu")


@pytest.mark.parametrize("name", ["cpu", "auto", "cuda:1"])
def test_the_device_must_be_a_gpu(kernels, refused, name):
    assert "give --device cuda or cuda:0" in refused("check-gpu", "--device", name)


def test_a_missing_library_is_named(kernels, refused, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    assert "triton is not installed" in refused("check-gpu")
