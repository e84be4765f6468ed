"""Jobs of several tasks, with SLURM's variables, over gloo on loopback."""

import os
import signal
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

from lightning_recon.cli import main
from lightning_recon.datamodules import ReconDataModule
from tests.objects import phantom
from tests.system.slurm import await_moment, is_running, logs, srun, statuses, until, variables

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the tasks are forked, and watched in /proc")
DATA = ["--data.root=data", "--data.modality=ct"]
PREDICT = ["--config=pnp-admm", "--model.method=fbp", *DATA]
FIT = ["--config=dncnn", *DATA, "--data.epoch_size=4", "--data.batch_size=1", "--data.val_slices=4"]
FIT += ["--trainer.num_sanity_val_steps=0"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_data(**lengths):
    Path("data").mkdir()
    for name, length in lengths.items():
        np.save(f"data/{name}.npy", torch.stack([phantom(32, seed) for seed in range(length)]))


def outputs():
    return sorted(path.name for path in Path("outputs").glob("*"))


def solved():
    return [int(path.read_text()) for path in sorted(Path().glob("solved-*"))]


TORCHRUN = {"TORCHELASTIC_RUN_ID": "a", "RANK": "0", "LOCAL_RANK": "0", "GROUP_RANK": "0"}


@pytest.mark.parametrize(
    ("command", "environment", "devices", "nodes", "cause"),
    [
        *((command, variables(1), 2, 1, "started 1 task") for command in ("fit", "test", "predict")),
        ("predict", variables(1) | {"SLURM_NTASKS_PER_NODE": None}, 2, 1, "started 1 task"),
        ("predict", variables(2), 1, 1, "started 2 task"),
        ("predict", variables(2), 1, 2, "on 1 node"),
        ("predict", variables(2) | {"SLURM_STEP_ID": None}, 2, 1, "without srun"),
        ("predict", variables(2) | {"SLURM_NTASKS_PER_NODE": None}, 2, 1, "--ntasks-per-node"),
        ("predict", TORCHRUN | {"WORLD_SIZE": "1"}, 2, 1, "torchrun started 1"),
        ("fit", TORCHRUN | {"WORLD_SIZE": "2"}, 1, 1, "torchrun started 2"),
        ("predict", {"MASTER_ADDR": None}, 1, 2, "other nodes"),
    ],
)
def test_a_job_of_another_size_is_refused(refused, monkeypatch, command, environment, devices, nodes, cause):
    write_data(a=1, b=1)
    for name, value in environment.items():
        monkeypatch.delenv(name, raising=False) if value is None else monkeypatch.setenv(name, value)
    size = ("--trainer.accelerator=cpu", f"--trainer.devices={devices}", f"--trainer.num_nodes={nodes}")
    assert cause in refused(command, *(FIT if command == "fit" else PREDICT), *size)


@pytest.mark.parametrize("command", ["predict", "test"])
def test_a_volume_that_no_rank_took_is_an_error(monkeypatch, capsys, command):
    write_data(a=1, b=1)
    whole = getattr(ReconDataModule, f"{command}_dataloader")

    def first_half(module):
        loader = whole(module)
        return type(loader)(loader.dataset, sampler=[0], collate_fn=loader.collate_fn)

    monkeypatch.setattr(ReconDataModule, f"{command}_dataloader", first_half)
    assert main([command, *PREDICT]) == 2
    assert "1 volume(s) have no output in outputs, such as b" in capsys.readouterr().err
    assert main([command, *PREDICT, f"--trainer.limit_{command}_batches=1"]) == 0


@pytest.mark.parametrize("tasks", [1, 2])
@pytest.mark.parametrize("moment", ["train", "validation"])
def test_sigterm_to_every_process_saves_and_leaves_no_worker(cli, tasks, moment):
    write_data(a=4, b=4, c=4)
    with srun(tasks, "fit", *FIT, "--data.num_workers=1", rank=0, moment=moment) as ranks:
        await_moment(ranks)
        until(Path("reached").read_text)
        for rank in ranks:
            os.killpg(rank.pid, signal.SIGTERM)
        time.sleep(0.2)  # For a worker to die of it, if it would.
        Path("go-on").touch()
        assert statuses(ranks) == [143] * tasks, logs()
        assert not any(map(is_running, Path("reached").read_text().split()))
    assert "Traceback" not in logs()
    (path,) = Path().rglob("last.ckpt")
    stopped = torch.load(path, weights_only=True)
    assert stopped["global_step"] == (2 if moment == "train" else 4 // tasks)
    if moment == "validation":
        assert stopped["loops"]["fit_loop"]["epoch_loop.val_loop.batch_progress"]["total"]["ready"] == 1
        cli("fit", *FIT, "--data.num_workers=0", f"--ckpt_path={path}", "--trainer.max_steps=5")
        assert (
            torch.load(path.parent.with_name("version_1") / path.name, weights_only=True)["global_step"] == 5
        )


def test_a_rank_that_is_killed_in_training_takes_the_others_and_its_workers_along():
    write_data(a=4, b=4, c=4)
    with srun(2, "fit", *FIT, "--data.num_workers=1", rank=1, moment="train") as ranks:
        await_moment(ranks)
        until(Path("reached").read_text)
        workers = Path("reached").read_text().split()
        ranks[1].kill()
        assert statuses(ranks) == [1, -9]
        until(lambda: not any(map(is_running, workers)))


def contents(path):
    """Every attribute and array of an HDF5 file."""
    found = {}

    def note(name, item):
        found[name] = np.asarray(item[()]).tobytes() if isinstance(item, h5py.Dataset) else None
        found.update({(name, key): np.asarray(value).tolist() for key, value in item.attrs.items()})

    with h5py.File(path) as file:
        note("/", file)
        file.visititems(note)
    return found


MRI = ["--data.modality=mri", "--data.sampling.acceleration=2", "--data.sampling.center_fraction=0.4"]


@pytest.mark.parametrize(
    ("words", "shares", "has_completed"),
    [
        (
            ["predict", "--model.method=completion", "--data.sampling.views=24", "--data.sampling.arc=120"],
            [4, 3],
            True,
        ),
        (
            [
                "test",
                "--model.method=tv",
                "--model.settings={iterations: 3}",
                *MRI,
                "--data.sampling.coils=3",
            ],
            [4, 3],
            False,
        ),
        (["predict", "--model.method=lowrank-sparse", "--model.settings={iterations: 3}", *MRI], [], False),
    ],
)
def test_devices_share_a_long_volume_and_write_what_one_does(cli, words, shares, has_completed):
    write_data(long=7)
    words = [words[0], *PREDICT, *words[1:]]
    with srun(2, *words) as ranks:
        cli(*words, "--model.output_dir=alone")
        assert statuses(ranks) == [0, 0], logs()
    assert solved() == shares
    assert outputs() == sorted(path.name for path in Path("alone").iterdir())
    shared = contents("outputs/long.h5")
    assert shared == contents("alone/long.h5")
    assert ("completed" in shared) == has_completed
    for table in Path("alone").glob("*.csv"):
        assert table.read_text() == Path("outputs", table.name).read_text()


def test_a_bad_slice_on_any_rank_fails_only_its_volume():
    write_data(long=9, short=1)
    with srun(3, "predict", *PREDICT, rank=1, moment="slice 2", act="refuse") as ranks:
        assert statuses(ranks) == [2] * 3
    assert "error: long: scripted fault" in logs()
    assert outputs() == ["fit.csv", "short.h5"]


def test_a_rank_waits_for_a_slow_one_beyond_the_collectives_timeout():
    write_data(a=1, b=1)
    strategy = ["--trainer.strategy=DDPStrategy", "--trainer.strategy.timeout=0:00:04"]
    with srun(2, "test", *PREDICT, *strategy, rank=1, moment="slice 1") as ranks:
        await_moment(ranks)
        until(Path("outputs/fit.csv").exists)
        time.sleep(4.5)
        Path("go-on").touch()
        assert statuses(ranks) == [0, 0], logs()
    assert outputs() == ["a.h5", "b.h5", "fit.csv", "metrics.csv"]


@pytest.mark.parametrize(
    ("lengths", "victim", "number", "expected"),
    [
        ({"long": 6}, 1, signal.SIGKILL, [1, -9]),
        ({"long": 6}, 1, signal.SIGTERM, [143, 143]),
        ({"a": 2, "b": 2}, 0, signal.SIGKILL, [-9, 1]),
        ({"a": 2, "b": 2}, 0, signal.SIGTERM, [143, 143]),
    ],
)
def test_a_signal_to_one_rank_ends_all_and_leaves_no_draft(lengths, victim, number, expected):
    write_data(**lengths)
    finished = ["a.h5", "fit.csv"] if "a" in lengths else []
    with srun(2, "predict", *PREDICT, rank=1, moment="slice 2") as ranks:
        await_moment(ranks)
        until(lambda: set(finished) <= set(outputs()))
        os.kill(ranks[victim].pid, number)
        assert statuses(ranks) == expected, logs()
    assert outputs() == finished
    assert "Traceback" not in logs()


def test_an_error_on_one_rank_ends_the_others():
    write_data(long=6)
    with srun(2, "predict", *PREDICT, rank=0, moment="slice 2", act="raise") as ranks:
        assert statuses(ranks) == [1, 1]
    assert "ZeroDivisionError" in Path("log-0").read_text()
    assert "another rank failed" in Path("log-1").read_text()
    assert outputs() == []
