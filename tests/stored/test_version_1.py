"""Files that the first release wrote open whole."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import lightning_recon as lr
from lightning_recon.io.stored.result_file import read_record
from lightning_recon.io.stored.scan_file import open_scan
from lightning_recon.pretrained.weights import Weights
from tests.objects import coil_maps, error
from tests.stored.make import BENCHMARK, run_network

STORED = Path(__file__).with_name("version-1")
TRUTH = torch.from_numpy(np.load(STORED / "truth.npy"))
EXPECTED = dict(np.load(STORED / "expected.npz"))


@pytest.mark.parametrize("name", ["parallel", "fan", "dynamic", "sense", "coils", "blur"])
def test_scans_still_describe_their_object(name):
    scan = lr.load(STORED / f"scan-{name}.h5")
    for one, truth in zip(scan.slices(), TRUTH, strict=True):
        assert error(one.operator(truth * coil_maps((16, 16), 2) if scan.coils else truth), one.data) < 1e-4


def test_scans_keep_what_is_known_of_them():
    parallel, fan, dynamic = (lr.load(STORED / f"scan-{name}.h5") for name in ("parallel", "fan", "dynamic"))
    assert (parallel.noise, parallel.frame.water, parallel.frame.affine[2, 2]) == (0.25, 0.0192, 2)
    assert parallel.origin["simulated"]["views"] == 12
    assert float(fan.weights.min()) == pytest.approx(np.exp(-6), rel=1e-3)
    assert dynamic.frame.crop == (12, 14)


@pytest.mark.parametrize("method", ["tv", "hankel"])
def test_results(cli, method):
    path, expected = STORED / f"result-{method}.h5", EXPECTED[method]
    cli("convert", path, "-o", "out.npy")
    assert error(np.load("out.npy"), np.abs(expected) if method == "hankel" else expected) < 1e-6
    record = read_record(path)
    assert (record["method"], len(record["history"][1]["change"])) == (method, 3)
    if method == "hankel":
        completed = open_scan(path, "completed").read()
        assert error(lr.reconstruct(completed, "zero-filled").image, expected) < 1e-5
        with h5py.File(path) as file:
            assert error(file["phase"][()], np.angle(expected)) < 1e-6


@pytest.mark.parametrize("role", ["denoiser", "cascade"])
def test_weights_compute_what_they_did(role):
    network = Weights.read(STORED / f"{role}.safetensors").build()
    assert error(run_network(network, TRUTH[0]), EXPECTED[role]) < 0.03  # Some processors use bfloat16.


def test_a_checkpoint_resumes_and_reconstructs(cli):
    checkpoint = STORED / "last.ckpt"
    cli("fit", "--config", STORED / "config.yaml", "--ckpt_path", checkpoint, "--trainer.max_steps=3")
    assert Weights.read(next(Path().rglob("last.ckpt"))).header["training"]["steps"] == 3
    result = lr.reconstruct(lr.load(STORED / "scan-fan.h5"), "transform", weights=checkpoint)
    assert result.settings["transform"] == str(checkpoint)


def test_a_benchmark_resumes(cli):
    shutil.copytree(STORED, "benchmark", ignore=shutil.ignore_patterns("scan-*", "result-*"))
    assert "zero-filled" in cli(*BENCHMARK.split(), STORED / "truth.npy")
    assert Path("benchmark/results.csv").read_bytes() == (STORED / "results.csv").read_bytes()
