"""Signals and full disks, on real processes."""

import resource
import signal
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_recon.io.writers import IMAGE_FORMATS
from lightning_recon.pretrained.weights import Weights
from tests.forks import forked
from tests.objects import phantom
from tests.processes import finish, loopback, started, wait_for

SIGNALS = [(signal.SIGTERM, 143), (signal.SIGKILL, -9)]
FIT = ["fit", "--config=transform", "--model.transforms=2", "--model.patch_size=3", "--data.root=data"]
FIT += ["--data.modality=ct", "--data.epoch_size=10", "--trainer.enable_progress_bar=false"]


def write_data(slices):
    Path("data").mkdir()
    for seed, name in enumerate("abc"):
        np.save(f"data/{name}.npy", torch.stack([phantom(32, seed + n) for n in range(slices)]))


def files(folder):
    return {
        path.relative_to(folder): path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")
    }


@pytest.mark.parametrize(("number", "status"), SIGNALS)
def test_training_resumes_from_its_last_checkpoint(cli, number, status):
    write_data(1)
    first = Path("checkpoints/transform/version_0/last.ckpt")
    with forked("lightning_recon", *FIT, "--ckpt_path=last", cwd=Path()) as process:
        wait_for(process, first.exists)
        process.send_signal(number)
        finish(process, status)
    stopped = torch.load(first, weights_only=True)
    steps = stopped["global_step"]
    cli(*FIT, "--ckpt_path=last", f"--trainer.max_steps={steps + 2}")
    resumed = torch.load("checkpoints/transform/version_1/last.ckpt", weights_only=True)
    assert resumed["optimizer_states"][0]["state"][0]["step"] == resumed["global_step"] == steps + 2
    before, after = (one["state_dict"]["network.matrices"] for one in (stopped, resumed))
    assert 0 < (after - before).abs().max() < 0.02


@pytest.mark.parametrize("devices", [1, 2])
def test_sigterm_saves_within_an_epoch(cli, devices):
    write_data(1)
    words = (*FIT, "--data.epoch_size=100000", "--trainer.log_every_n_steps=1")
    words += ("--trainer.accelerator=cpu", f"--trainer.devices={devices}")
    launch = (
        forked if devices == 1 else partial(started, "-m")
    )  # Lightning repeats the command for a second rank.
    with launch("lightning_recon", *words, cwd=Path(), **loopback()) as process:
        wait_for(process, lambda: any(b"train/loss" in log.read_bytes() for log in Path().rglob("events.*")))
        process.send_signal(signal.SIGTERM)
        finish(process, 143)
    assert Weights.read(Path("checkpoints/transform/version_0/last.ckpt")).header["training"]["steps"] > 0


@pytest.mark.parametrize(("number", "status"), SIGNALS)
def test_prediction_goes_on_and_ends_with_the_same_files(cli, number, status):
    write_data(12)
    words = ["predict", "--config=pnp-admm", "--model.method=tv", "--data.root=data", "--data.modality=ct"]
    words += ["--model.extension=.npy", "--trainer.enable_progress_bar=false"]
    with forked("lightning_recon", *words, cwd=Path()) as process:
        wait_for(process, lambda: any(Path().glob("outputs/.b.npy.*/new/*")))
        process.send_signal(number)
        finish(process, status)
    assert sorted(
        path.name for path in Path("outputs").glob("*" if number == signal.SIGTERM else "[!.]*")
    ) == [
        "a.npy",
        "fit.csv",
    ]
    finished = Path("outputs/a.npy").stat().st_mtime_ns
    cli(*words)
    cli(*words, "--model.output_dir=whole")
    assert Path("outputs/a.npy").stat().st_mtime_ns == finished
    assert files("outputs") == files("whole")


def test_a_seed_repeats_a_run(cli):
    write_data(2)
    for seed in (1, 1, 2):
        cli(*FIT, "--trainer.max_steps=3", f"--seed_everything={seed}")
    first, again, other = (
        Weights.read(path).tensors["matrices"] for path in sorted(Path().rglob("weights.safetensors"))
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


@pytest.fixture
def little_space():
    """Call it, and writes past 20 kB fail as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    yield lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("extension", IMAGE_FORMATS)
def test_a_full_disk_keeps_the_old_output(cli, refused, little_space, extension):
    np.save("noise.npy", np.random.default_rng(0).random((2, 200, 200), np.float32))
    words = ("convert", "noise.npy", "-o", f"out{extension}", "--overwrite")
    cli(*words)
    little_space()
    assert "free some space" in refused(*words)
