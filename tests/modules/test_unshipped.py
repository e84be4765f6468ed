"""The networks that users train themselves: the unrolled ones, AUTOMAP and the cycleGAN."""

import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Trainer

import lightning_recon as lr
from lightning_recon.datamodules import ReconDataModule, Sampling, UnpairedDoseDataModule
from lightning_recon.datamodules.slices import Example
from lightning_recon.modules import (
    AutomapModule,
    CycleGanModule,
    SaveRun,
    UNetModule,
    UnrolledModule,
    automap,
)
from lightning_recon.networks.unet import UNet
from lightning_recon.networks.unrolled import UnrolledNet
from lightning_recon.physics.memory import Room
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol, MriProtocol
from lightning_recon.pretrained.weights import Weights
from tests import own_operators as own
from tests.objects import error, half_turn, phantom, small_scan, write_aapm

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*does not have many workers",
    "ignore:.*LeafSpec",
    "ignore:.*logging interval",
    "ignore:.*resuming",
)
IMAGE = phantom(32)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


def saved(network, role, modality, path="weights.safetensors"):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_bytes(Weights.of(network, role, modality, {}).to_bytes())
    return path


def images(*names, size=16):
    for seed, name in enumerate(names):
        Path("data", name).parent.mkdir(parents=True, exist_ok=True)
        np.save(f"data/{name}.npy", phantom(size, seed)[None])
    return "data"


def fit(module, data, steps=1, resume=None):
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = Trainer(
        max_steps=steps, callbacks=[SaveRun()], num_sanity_val_steps=0, default_root_dir="run", **quiet
    )
    trainer.fit(module, data, ckpt_path=resume)
    return Weights.read(Path("run/weights.safetensors"))


def descend(module, batches):
    """Train without Lightning's loop, at a constant rate."""
    module.log_losses = lambda *_: None
    optimizer = module.configure_optimizers()
    for batch in batches:
        optimizer.zero_grad()
        module.training_step(batch, 0).backward()
        optimizer.step()


@pytest.mark.parametrize(
    ("preset", "modality"),  # `test_configs.py` trains each on the other modality.
    [("varnet", "ct"), ("admm-net", "ct"), ("bcd-net", "ct"), ("lista", "mri"), ("primal-dual", "mri")],
)
def test_a_few_steps_beat_the_direct_inverse_and_the_untrained_network(preset, modality):
    image = phantom(24) + (0j if modality == "mri" else 0)
    example = Example(image, None, modality, Sampling(views=6, acceleration=3), Frame(), 0)
    module = UnrolledModule(modality, preset, 2, 3, learning_rate=0.003)
    one, scan = module.preparer()(example), example.scan()
    before = error(one.term.image(module(one.term)).detach(), image)
    descend(module, [[one]] * 4)
    assert all(parameter.grad is not None for parameter in module.parameters())  # DDP waits for each.
    result = lr.reconstruct(
        replace(scan, data=1e3 * scan.data), weights=saved(module.network, preset, modality)
    )
    assert (result.method, result.settings["preset"]) == ("unrolled", preset)
    assert "picked" not in result.settings  # As it would be if `tv` had taken over.
    assert error(result.image / 1e3, image) < min(before, error(scan.operator.direct(scan.data), image))


@pytest.mark.parametrize(
    ("preset", "kind", "shape"),
    [
        ("primal-dual", own.RealPartialSpectrum, (16, 20)),
        ("primal-dual", own.PartialSpectrum, (3, 16, 16)),
        ("admm-net", own.Inpainting, (3, 16, 16)),
        ("lista", own.RandomProjections, (16, 20)),
    ],
)
def test_weights_run_on_volumes_and_on_data_of_any_shape(preset, kind, shape):
    channels = 1 + (kind is own.PartialSpectrum)
    image = phantom(20)[: shape[-2], : shape[-1]].expand(shape) + (0j if channels == 2 else 0)
    scan, sigma = own.noisy_scan(kind(shape), image, 0.01)
    weights = saved(UnrolledNet(channels, preset, 2), preset, ("ct", "mri")[channels - 1])
    result = lr.reconstruct(replace(scan, noise=sigma), "unrolled", weights=weights)
    assert "picked" not in result.settings
    assert error(result.image, image) < 0.5


def test_unrolled_networks_follow_phase_and_direction_and_take_coils():
    network = UnrolledNet(2, "varnet", 2)
    for parameter in network.parameters():
        parameter.data += 0.03 * torch.randn_like(parameter)
    weights, scan = saved(network, "varnet", "mri"), small_scan("mri", IMAGE[:28])
    turned = lr.Scan(1j * scan.data.T, lr.CartesianFourier(scan.operator.mask.T))
    plain, other = (lr.reconstruct(one, weights=weights).image for one in (scan, turned))
    assert error(other, 1j * plain.T) < 1e-3 < error(plain, lr.reconstruct(scan, "tv").image)
    scan, weights = small_scan("coils", phantom(48)), saved(UnrolledNet(2, "bcd-net", 3), "bcd-net", "mri")
    ours, direct = (lr.reconstruct(scan, weights=weights), lr.reconstruct(scan, "zero-filled"))
    assert "picked" not in ours.settings
    assert error(ours.image.abs(), phantom(48)) < error(direct.image.abs(), phantom(48))


def test_training_on_an_own_operator_resumes():
    operator, data = own.PartialSpectrum((12, 14)), ReconDataModule(images("a", "b"), "ct", batch_size=1)
    first = fit(UnrolledModule("ct", "lista", 1, operator=operator), data)
    second = fit(UnrolledModule("ct", "lista", 1, operator=operator), data, 2, "run/last.ckpt")
    assert (second.header["modality"], second.header["training"]["steps"]) == ("mri", 2)
    assert 0 < error(*(one.tensors["stages.0.encoder.weight"] for one in (first, second))) < 0.05
    with pytest.raises(lr.InputError, match="takes volumes"):
        UnrolledModule(operator=own.Identity((4, 8, 8)))


@pytest.mark.parametrize(
    ("method", "target"), [("unrolled", "varnet"), ("automap", "automap"), ("cyclegan", "cyclegan")]
)
def test_without_weights_one_line_says_how_to_train(refused, method, target):
    lr.save(small_scan("parallel", IMAGE), "scan.h5")
    assert f"make train-{target} " in refused("reconstruct", "scan.h5", "-o", "image.npy", "--method", method)


def test_a_folder_of_runs_gives_its_newest_network_or_the_preset_that_is_set():
    scan = small_scan("parallel", IMAGE)
    os.utime(saved(UnrolledNet(1, "lista", 1), "lista", "ct", "runs/a.safetensors"), (0, 0))
    newest = saved(UnrolledNet(1, "bcd-net", 1), "bcd-net", "ct", "runs/b.safetensors")
    assert lr.reconstruct(scan, weights="runs").settings["bcd-net"] == newest
    assert "lista" in lr.reconstruct(scan, "unrolled", {"preset": "lista"}, weights="runs").settings
    for weights, message in (("runs", "holds no CT varnet"), (newest, "for bcd-net, not varnet")):
        with pytest.raises(lr.InputError, match=message):
            lr.reconstruct(scan, "unrolled", {"preset": "varnet"}, weights=weights)
    saved(UNet(1, "wavresnet"), "unet", "ct", "others/c.safetensors")
    assert lr.reconstruct(scan, weights="others").method == "unet"


def test_automap_is_tied_to_its_sampling_but_not_to_units():
    def data(**sampling):
        return ReconDataModule(images("a", "b"), "ct", Sampling(**{"views": 6} | sampling), batch_size=2)

    fit(AutomapModule(size=16, filters=4), data())
    image, scan = phantom(16), CtProtocol(6, bins=16).measure(phantom(16), Frame(), 0)
    result, wider = lr.reconstruct(scan, weights="run"), lr.ParallelBeam(16, half_turn(6), 16, 0.5, 0.5)
    assert result.method == "automap"
    assert (
        error(lr.reconstruct(lr.Scan(wider(7 * image), wider), weights="run").image, 7 * result.image) < 1e-3
    )
    for protocol, size, message in (
        (CtProtocol(6, start=3, bins=16), 16, "one sampling"),
        (CtProtocol(6), 20, "16x16"),
    ):
        with pytest.raises(lr.InputError, match=message):
            lr.reconstruct(protocol.measure(phantom(size), Frame(), 0), weights="run")
    assert fit(AutomapModule(size=16, filters=4), data(), 2, "run/last.ckpt").header["training"]["steps"] == 2
    assert AutomapModule.load_from_checkpoint("run/last.ckpt").network.config["samples"] == 6 * 16
    for sampling, message in (
        ({"start": 3}, "another size or sampling"),
        ({"views": (6, 7)}, "single values"),
    ):
        with pytest.raises(lr.InputError, match=message):
            fit(AutomapModule(size=16, filters=4), data(**sampling), 3, "run/last.ckpt")


def test_automap_learns_the_sampling_of_a_scan_file():
    image = phantom(12) + 0j
    scan = MriProtocol(2, "lines").measure(image, Frame(), 5)
    lr.save(scan, "scan.h5")
    module = AutomapModule("mri", scan="scan.h5", filters=8, learning_rate=0.003)
    fit(module, ReconDataModule(images("a", "b"), "mri", batch_size=1))
    descend(module, [[module.preparer()(Example(image, None, "mri", Sampling(), Frame(), 0))]] * 40)
    assert error(lr.reconstruct(scan, weights=saved(module.network, "automap", "mri")).image, image) < 0.4


def test_too_large_an_automap_is_refused_with_a_size_that_fits(monkeypatch):
    monkeypatch.setattr(automap, "available_memory", lambda _: Room(10**7, "free"))
    data = ReconDataModule(images("a", "b"), "ct", Sampling(views=6), batch_size=1)
    with pytest.raises(lr.InputError, match="512x512") as refusal:
        fit(AutomapModule(size=512), data)
    size = int(re.search(r"--model.size=(\d+)", str(refusal.value))[1])
    assert fit(AutomapModule(size=size, filters=2), data).header["config"]["height"] == size == 16


def test_unpaired_doses_are_drawn_apart_and_held_out_patients_are_not_trained_on():
    data = UnpairedDoseDataModule(write_aapm(Path("data"), size=16), batch_size=20, num_workers=0)
    batch, held_out = next(iter(data.train_dataloader())), [one for (one,) in data.val_dataloader()]
    twins = [error(one.low_dose, one.image) < 0.05 for one in batch]
    assert 0 < sum(twins) < 12  # One draw in four, by chance.
    assert all(
        float((one.low_dose - one.image).min()) >= 0 < error(one.low_dose, one.image) for one in held_out
    )
    assert (
        min(error(seen, one.image) for two in batch for seen in (two.image, two.low_dose) for one in held_out)
        > 0.05
    )


def test_the_cyclegan_trains_and_resumes_where_no_patient_has_both_doses():
    root = write_aapm(Path("data"), slices=1, size=16)
    for gone in ("full_3mm/L067", "full_3mm/L096", "quarter_3mm/L109"):
        shutil.rmtree(root / "3mm B30" / gone)
    fit(CycleGanModule(patch_size=8), UnpairedDoseDataModule(root, batch_size=1))
    weights = fit(
        CycleGanModule(patch_size=8), UnpairedDoseDataModule(root, batch_size=1), 2, "run/last.ckpt"
    )
    assert list(weights.header["training"]["scores"]) == ["val/change"]
    scan = small_scan("parallel", IMAGE)
    result = lr.reconstruct(scan, weights="run")
    assert result.method == "cyclegan"
    assert 0 < error(result.image, scan.operator.direct(scan.data)) < 0.05


@pytest.mark.parametrize(
    ("module", "kind", "names", "message"),
    [
        (CycleGanModule, UnpairedDoseDataModule, ("low/a", "low/b"), "no routine-dose"),
        (CycleGanModule, UnpairedDoseDataModule, ("low_dose/a", "routine/b", "other/c"), "c.npy is unknown"),
        (CycleGanModule, ReconDataModule, ("a", "b"), "use UnpairedDoseDataModule"),
        (UNetModule, UnpairedDoseDataModule, ("low/a", "routine/b"), "only CycleGanModule"),
    ],
)
def test_data_that_do_not_suit_the_cyclegan_are_refused(module, kind, names, message):
    with pytest.raises(lr.InputError, match=message):
        fit(module(), kind(images(*names)))
