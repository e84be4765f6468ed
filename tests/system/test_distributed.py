"""Two CPU processes over gloo on loopback."""

import json
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_recon.pretrained.weights import Weights
from tests.forks import forked
from tests.objects import error, phantom
from tests.processes import ROOT, finish, loopback, python

ALIKE = ("unet-low-dose", "wavresnet", "lista", "admm-net", "bcd-net", "primal-dual")
ALIKE += ("cascade-ct-discs", "cascade-mri", "sinogram-cgan", "kspace-enhancement-cgan")
"""Each has the module, and the mode, of a config that is trained here."""
TRAINED = sorted(path.stem for path in ROOT.glob("configs/train/*.yaml") if path.stem not in ALIKE)
MORE_FLAGS = {
    "varnet": ["--model.stages=2"],
    "automap": ["--model.size=16", "--model.filters=4"],
    "cyclegan": ["--data.root=doses", "--model.patch_size=16"],
}
CPU = ["--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false"]
PREDICT = ["--config=predict/pnp-admm", "--model.method=tv", "--model.extension=.npy", "--data.modality=ct"]
VALIDATE = ["validate", "--config=transform", "--data.root=five", "--data.modality=ct", "--data.val_slices=5"]
TEST = ["test", *PREDICT, "--data.root=singles"]


def volume(count, seed=0):
    return torch.stack([phantom(32, seed + n) for n in range(count)])


def write_data(folder):
    arrays = {
        "five/train/a": volume(2),
        "five/val/b": volume(5, 2),
        "doses/low/a": volume(3),
        "doses/routine/b": volume(2, 3),
        "uneven/a": volume(3),
        "uneven/b": volume(4, 3),
    }
    for name, values in (arrays | {f"singles/{n}": volume(1, n) for n in range(5)}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(folder / name, values)


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """Two nodes of one process each, with the variables that torchrun sets. Gives the ranks' notes."""
    folder = tmp_path_factory.mktemp("job")
    write_data(folder)
    fits = [
        [
            *("fit", f"--config=train/{name}", "--config=trainer/bf16", "--trainer.max_steps=2"),
            *(
                "--data.root=five",
                *[f"--data.modality={'mri' if 'kspace' in name else 'ct'}"] * (name != "coil"),
            ),
            *["--data.val_slices=1", "--data.batch_size=1"] * (name != "coil"),
            *MORE_FLAGS.get(name, ()),
        ]
        for name in TRAINED
    ]
    cluster = ["--config=trainer/multi-node", "--trainer.devices=1", *CPU]
    commands = [
        *fits,
        VALIDATE,
        TEST,
        ["predict", *PREDICT, "--data.root=five/val", "--model.output_dir=lone", "--model.uncertainty=true"],
    ]
    (folder / "commands.json").write_text(json.dumps([[*words, *cluster] for words in commands]))
    shared = loopback() | {
        "WORLD_SIZE": 2,
        "LOCAL_RANK": 0,
        "LOCAL_WORLD_SIZE": 1,
        "TORCHELASTIC_RUN_ID": "test",
    }
    with ExitStack() as stack:
        script = ("tests.system.rank", "commands.json")
        ranks = [
            stack.enter_context(forked(*script, cwd=folder, RANK=n, GROUP_RANK=n, **shared)) for n in (0, 1)
        ]
        for rank in ranks:
            finish(rank)
    notes = [(folder / f"rank-{n}.jsonl").read_text().splitlines() for n in (0, 1)]
    return folder, [[json.loads(line) for line in lines] for lines in notes]


@pytest.mark.parametrize("name", TRAINED)
def test_ranks_see_other_data_and_end_with_equal_weights(job, name):
    folder, notes = job
    first, second = (next(note[2:] for note in rank if note[:2] == ["fit", name]) for rank in notes)
    assert first[:2] == second[:2] == [2, first[1]]
    assert first[2] != second[2]
    (path,) = folder.glob(f"checkpoints/{name}/*/weights.safetensors")
    assert Weights.read(path).header["training"]["steps"] == 2


def test_five_slices_score_as_on_one_process(job, cli):
    folder, notes = job
    write_data(Path())
    cli(*TEST, *CPU)
    cli(*VALIDATE, *CPU, "--trainer.callbacks+=tests.system.rank.Witness")
    assert Path("outputs/metrics.csv").read_text() == (folder / "outputs/metrics.csv").read_text()
    alone = json.loads(Path("rank-0.jsonl").read_text())[1]
    assert [note[1] for rank in notes for note in rank if note[0] == "validate"] == pytest.approx([alone] * 2)


def test_a_shared_volumes_uncertainty_is_that_of_one_process(job, cli):
    write_data(Path())
    cli("predict", *PREDICT, *CPU, "--data.root=five/val", "--model.uncertainty=true")
    shared, alone = (np.load(folder / "uncertainty/b.npy") for folder in (job[0] / "lone", Path("outputs")))
    np.testing.assert_allclose(shared, alone, rtol=1e-3)


def test_each_volume_is_written_once(job):
    written = sorted(note[1] for rank in job[1] for note in rank if note[0] == "wrote")
    assert written == ["lone/b.npy", *(f"outputs/{n}.npy" for n in range(5))]


def test_the_command_starts_its_own_ranks(tmp_path):
    write_data(tmp_path)
    words = ("predict", *PREDICT, "--config=trainer/ddp", "--trainer.devices", 2, "--data.root=uneven", *CPU)
    python("-m", "lightning_recon", *words, cwd=tmp_path, **loopback())
    assert sorted(path.name for path in tmp_path.glob("outputs/*")) == ["a.npy", "b.npy", "fit.csv"]
    assert [row[:7] for row in (tmp_path / "outputs/fit.csv").read_text().splitlines()[1:]] == [
        "a,a.npy",
        "b,b.npy",
    ]
    for name in "ab":
        result, truth = (np.load(tmp_path / folder / f"{name}.npy") for folder in ("outputs", "uneven"))
        assert result.shape == truth.shape
        assert max(map(error, result, truth)) < 0.15
