"""A user's own network, from training to reconstruction."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.cli import main
from lightning_recon.modules import DnCNNModule, UNetModule
from lightning_recon.pretrained.library import SHIPPED, Library
from lightning_recon.pretrained.weights import Weights
from tests.modules import own_networks
from tests.objects import error, half_turn, phantom, small_scan

YAML = "model:\n  init_args:\n    network: {class_path: mine.Awkward, init_args: {channels: 1, width: 3}}\n"
DATA = ("--data.root=data", "--data.modality=ct")
RECONSTRUCT = ("reconstruct", "scan.h5", "-o", "x.npy")


@pytest.fixture
def fit(cli, monkeypatch):
    """Trains in a folder that holds `mine.py`, and returns the run's folder."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copy(own_networks.__file__, "mine.py")
    Path("data").mkdir()
    for seed in range(2):
        np.save(f"data/{seed}.npy", phantom(36, seed))
    lr.save(small_scan("parallel", phantom(37)), "scan.h5")

    def run(config, *more, steps=2):
        cli("fit", "--config", config, *DATA, f"--trainer.max_steps={steps}", *more)
        return max(Path("checkpoints").glob("*/version_*"))

    yield run
    sys.modules.pop("mine", None)


def saved(module, path):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_bytes(Weights.of(module.network, module.role, module.modality, {}).to_bytes())
    return path


def test_from_training_to_predict(fit, cli, refused, capsys):
    Path("own.yaml").write_text(YAML)
    first = fit("dncnn", "--config=own.yaml", "--model.patch_size=20")
    run = fit(first / "config.yaml", "--ckpt_path=last", steps=3)
    header = Weights.read(run / "weights.safetensors").header
    assert (header["config"], header["training"]["steps"]) == ({"channels": 1, "width": 3}, 3)

    del sys.modules["mine"]
    predict = ("predict", "--config=pnp-admm", "--data.root=scan.h5", "--model.extension=npy")
    assert "mine.Awkward" in cli("info", run / "last.ckpt")
    for weights in (run / "last.ckpt", run / "weights.safetensors", "checkpoints"):
        assert "--network mine.Awkward" in refused(*RECONSTRUCT, "--method=red", "--weights", weights)
        assert main([*predict, f"--model.weights={weights}"]) == 2
        assert "mine.Awkward" in capsys.readouterr().err
    assert "mine" not in sys.modules

    cli(*RECONSTRUCT, "--weights=checkpoints", "--network=mine.Awkward")
    cli(*predict, "--ckpt_path", run / "last.ckpt", "--model.network=mine.Awkward")
    benchmark = ("benchmark", "coil", "--data=data/0.npy", "--cells=20x30", "--methods=fbp")
    own = ("--weights", run / "weights.safetensors")
    assert "--network mine.Awkward" in refused(*benchmark, *own)
    cli(*benchmark, *own, "--network=mine.Awkward")
    assert "network" in Path("outputs/benchmark-coil/run.json").read_text()
    assert np.array_equal(np.load("x.npy"), np.load("outputs/scan.npy"))
    instance = own_networks.Awkward(1, 3)
    before = instance.head.weight.clone()
    for network in (instance, own_networks.Awkward):
        result = lr.reconstruct(lr.load("scan.h5"), weights=run, network=network)
        assert np.array_equal(result.image, np.load("x.npy"))
    assert torch.equal(instance.head.weight, before)
    with pytest.raises(lr.InputError, match="without a network"):
        DnCNNModule.load_from_checkpoint(run / "last.ckpt", weights_only=True)
    resumed = DnCNNModule.load_from_checkpoint(run / "last.ckpt", weights_only=True, network="mine.Awkward")
    assert resumed.network.body.module.norm.num_batches_tracked == 3


@pytest.mark.parametrize(
    ("config", "modality", "arguments", "method"),
    [
        ("unet", "mri", ["--model.network.channels", "2"], "unet"),
        ("image-cgan", "mri", ["--model.network_args={channels: 2}"], "pnp-mbir"),
        ("kspace-cgan", "mri", ["--model.network.init_args.channels=2"], "completion"),
        ("sinogram-cgan", "ct", ["--model.network.channels=1", "--model.network.inputs=2"], "completion"),
        ("sinogram-enhancement-cgan", "ct", ["--model.network={init_args: {channels: 1}}"], "dipiir"),
    ],
)
def test_every_role(fit, config, modality, arguments, method):
    flags = f"--data.modality={modality}", "--data.batch_size=1", "--data.val_slices=1"
    run = fit(config, *flags, "--model.network=mine.Awkward", *arguments, steps=1)
    image = phantom(37)
    if modality == "ct":
        beam = lr.ParallelBeam(37, half_turn(40)[:-1] * 0.995)
        scan = lr.Scan(beam(image), beam)
    else:
        mask = torch.ones(37, 37, dtype=torch.bool)
        mask[:, 3] = False
        scan = lr.Scan(lr.CartesianFourier(mask)(image), lr.CartesianFourier(mask))
    settings = {"iterations": 2} if method in ("pnp-mbir", "dipiir") else {}
    result = lr.reconstruct(scan, method, settings, weights=run, network="mine.Awkward")
    assert str(run / "weights.safetensors") in result.settings.values()
    assert error(result.image.abs(), image) < 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--model.network=mine.Awkward --model.network.channels=3", "(batch, 1, H, W) to (batch, 1, H, W)"),
        ("--model.network=mine.Residual --data.modality=mri", "sigma (batch,) to (batch, 2, H, W)"),
        ("--model.network=mine.Awkward", "'channels'"),
        ("--model.network=mine.Lost", "cannot import"),
        ("--model.network=Awkward", "package.module.Class"),
        ("--model.network=pathlib.Path", "not a torch.nn.Module"),
        ("--model.network=torch.nn.Identity", "no parameters"),
        ("--model.network.channels=1", "without a network"),
    ],
)
def test_a_network_that_cannot_be_trained(fit, refused, monkeypatch, arguments, cause):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    assert cause in refused("fit", "--config=dncnn", *DATA, *arguments.split())


def test_the_named_class_picks_among_runs_and_must_fit(tmp_path):
    awkward = saved(UNetModule(network=own_networks.Awkward(1)), tmp_path / "a/weights.safetensors")
    saved(DnCNNModule(network=own_networks.Residual), tmp_path / "b/weights.safetensors")
    saved(UNetModule(), tmp_path / "c/weights.safetensors")
    assert Library(tmp_path, own_networks.Awkward(1)).name("unet", "ct") == str(awkward)
    for source, network, modality, cause in (
        (awkward, own_networks.Residual, "ct", "was trained as .*Awkward"),
        (awkward, own_networks.Awkward(1, 5), "ct", "do not fit"),
        (awkward, own_networks.Awkward, "ct", "pass an instance"),
        (tmp_path, own_networks.Awkward(1), "mri", "is for CT"),
        (SHIPPED / "unet-ct.safetensors", own_networks.Awkward, "ct", "built-in"),
        (None, own_networks.Awkward, "ct", "needs its trained weights"),
    ):
        with pytest.raises(lr.InputError, match=cause):
            Library(source, network).name("unet", modality)


def test_a_checkpoint_of_another_network_does_not_resume():
    own, built_in = DnCNNModule(network=own_networks.Residual), DnCNNModule()
    for writer, reader in ((own, built_in), (built_in, own)):
        header = Weights.of(writer.network, "denoiser", "ct", {}).header
        assert header["format"] == (2 if writer is own else 1)
        with pytest.raises(lr.InputError, match="Residual"):
            reader.on_load_checkpoint({"lightning_recon": header})


@given(st.integers(1, 50), st.integers(1, 50), st.sampled_from([1e-6, 1e4]), st.booleans())
def test_denoisers_serve_any_size_and_scale(height, width, scale, takes_sigma):
    torch.manual_seed(0)
    module = own_networks.Residual(2) if takes_sigma else own_networks.Awkward(2)
    network = DnCNNModule("mri", network=module).network.eval().requires_grad_(False)
    assert bool(network.body.adds_input) == takes_sigma
    images = torch.randn(2, height, width, dtype=torch.complex64)
    assert error(network(scale * images, scale * 0.1) / scale, network(images, 0.1)) < 1e-4
