"""Training and prediction through the real command."""

import csv
import json
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lightning_recon as lr
from lightning_recon.cli import main
from lightning_recon.modules import DnCNNModule
from lightning_recon.pretrained.weights import Weights
from tests.objects import phantom, small_scan, write_aapm, write_fastmri

TINY = (
    "--model.patch_size=16",
    "--data.batch_size=2",
    "--model.noise_range=[0.2, 0.3]",
    "--trainer.log_every_n_steps=1",
)
RUN = Path("checkpoints/dncnn/version_0")


@pytest.fixture
def fit(cli, configs):
    return lambda steps, *more: cli(
        "fit", "--config", configs / "train/dncnn.yaml", f"--trainer.max_steps={steps}", *TINY, *more
    )


@pytest.fixture
def predict_config(configs):
    return "--config", configs / "predict/pnp-admm.yaml", "--model.settings={iterations: 3}"


def test_fit_learns_logs_and_resumes(fit, tmp_path):
    data = f"--data.root={write_aapm(tmp_path / 'aapm')}"
    fit(2, data)
    events = EventAccumulator(str(RUN)).Reload()
    assert {"train/loss", "val/psnr", "val/ssim"} <= set(events.Tags()["scalars"])
    assert events.Tags()["images"]

    fit(60, data, "--ckpt_path", RUN / "last.ckpt")
    resumed = RUN.with_name("version_1")
    assert EventAccumulator(str(resumed)).Reload().Scalars("train/loss")[0].step >= 2
    before, after = (Weights.read(run / "weights.safetensors").header["training"] for run in (RUN, resumed))
    assert after["steps"] == 60
    assert after["scores"]["val/psnr"] > before["scores"]["val/psnr"] + 0.3


def test_checkpoint_and_weights_file_give_the_same_image(fit, refused):
    fit(3, "--model.preset=paper", "--model.optimizer=adam")
    scan = small_scan("parallel", phantom(32))
    images = [
        lr.reconstruct(scan, "pnp-admm", {"iterations": 2}, weights=w).image
        for w in (RUN / "last.ckpt", RUN, None)
    ]
    assert torch.equal(images[0], images[1])
    assert not torch.equal(images[0], images[2])
    assert (
        DnCNNModule.load_from_checkpoint(RUN / "last.ckpt", weights_only=True).network.config["depth"] == 17
    )
    lr.save(small_scan("mri", phantom(32)), "mri.h5")
    assert "is for CT, and this is MRI" in refused(
        "reconstruct", "mri.h5", "-o", "x.npy", "--method=pnp-admm", "--weights", RUN / "last.ckpt"
    )


@pytest.mark.parametrize("flag", ["--model.weights", "--ckpt_path"])
def test_fastmri_from_training_to_a_submission(fit, cli, predict_config, tmp_path, flag):
    write_fastmri(tmp_path / "knee/singlecoil_train/a.h5")
    write_fastmri(tmp_path / "knee/singlecoil_val/b.h5", slices=3)
    fit(2, "--data.root=knee")
    cli("predict", *predict_config, "--data.root=knee", flag, RUN / "last.ckpt")
    with h5py.File("outputs/b.h5") as file:
        assert file["reconstruction"].shape == (3, 40, 40)
        assert 5e-5 < file["reconstruction"][()].max() < 5e-4
        assert json.loads(file["record"][()])["settings"]["denoiser"].endswith("last.ckpt")


def test_test_scores_what_it_writes(cli, predict_config, tmp_path):
    write_aapm(tmp_path / "aapm")
    cli("test", *predict_config, "--data.root=aapm", "--model.extension=.nii.gz")
    rows = list(csv.DictReader(Path("outputs/metrics.csv").read_text().splitlines()))
    assert [row["volume"] for row in rows] == ["L067_full_3", "L096_full_3", "L109_full_3"]
    again = json.loads(cli("evaluate", "outputs/L096_full_3.nii.gz", "aapm/3mm B30/full_3mm/L096", "--json"))
    assert float(rows[1]["snr"]) == pytest.approx(again["snr"])
    assert again["snr"] > 15


def test_predict_equals_reconstruct_and_keeps_what_exists(cli, predict_config):
    lr.save(small_scan("fan", torch.stack([phantom(32, n) for n in range(3)])), "scans/a.h5")
    cli("reconstruct", "scans/a.h5", "-o", "a.npy", "--method=pnp-admm", "--set", "iterations=3")
    cli("predict", *predict_config, "--data.root=scans", "--model.extension=npy")
    cli("predict", *predict_config, "--data.root=scans", "--model.extension=npy", "--model.method=tv")
    assert np.array_equal(np.load("outputs/a.npy"), np.load("a.npy"))


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("--data.root=nowhere", "nowhere"),
        ("--model.method=magic", "magic"),
        ("--model.colour=1", "colour"),
        ("--model.weights=lost.ckpt", "lost.ckpt"),
        ("--config=lost.yaml", "lost.yaml"),
    ],
)
def test_bad_input_to_predict(refused, predict_config, argument, cause):
    lr.save(small_scan("mri", phantom(32)), "a.h5")
    assert cause in refused("predict", *predict_config, "--data.root=a.h5", argument)


def test_one_bad_file_does_not_stop_the_others(predict_config, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in "abcd":
        write_fastmri(Path(f"data/{name}.h5"), coils=4)
    Path("data/a.h5").write_bytes(b"cut off")
    with h5py.File("data/c.h5", "r+") as file:
        file["kspace"][1, 0, 5, 5] = np.nan
    assert (
        main(
            ["predict", *map(str, predict_config), "--data.root=data", "--data.sampling.center_fraction=0.2"]
        )
        == 2
    )
    assert sorted(path.name for path in Path("outputs").iterdir()) == ["b.h5", "d.h5", "fit.csv"]
    errors = capsys.readouterr().err
    assert all(part in errors for part in ("a.h5", "c.h5 holds NaN", "2 volumes failed"))


def test_predict_takes_bare_sinograms(cli, predict_config):
    Path("data").mkdir()
    np.save("data/a.npy", small_scan("parallel", phantom(32)).data)
    cli(
        "predict",
        *predict_config,
        "--data.root=data",
        "--data.measurements={angles: '0:180'}",
        "--model.extension=.npy",
    )
    assert np.load("outputs/a.npy").shape == (32, 32)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_configs_as_windows_saves_them(cli, configs, encoding):
    text = (configs / "train/dncnn.yaml").read_text().replace("preset: compact", "learning_rate: 1e-4")
    Path("config.yaml").write_text(text.replace("max_epochs: -1", "max_steps: 1"), encoding, newline="\r\n")
    cli("fit", "--config", "config.yaml", *TINY)
    assert "learning_rate: 0.0001" in (RUN / "config.yaml").read_text()


def test_a_checkpoint_never_chooses_what_is_imported(fit, refused):
    fit(1)
    checkpoint = torch.load(RUN / "last.ckpt", weights_only=True)
    checkpoint["hyper_parameters"] |= {"_class_path": "this.Missing", "_instantiator": "this.missing"}
    torch.save(checkpoint, "named.ckpt")
    fit(2, "--ckpt_path=named.ckpt")
    assert "this" not in sys.modules
    torch.save(checkpoint | {"callbacks": Path("x").touch}, "pickled.ckpt")
    assert "cannot read" in refused("info", "pickled.ckpt")
