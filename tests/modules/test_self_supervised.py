"""Training from measurements alone. The true images here only ever score."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import lightning_recon as lr
from lightning_recon.datamodules import MeasurementDataModule
from lightning_recon.datamodules.partition import Partition
from lightning_recon.datamodules.strips import strip, with_sampled_columns
from lightning_recon.methods.problem import Problem
from lightning_recon.modules import SelfSupervisedModule
from lightning_recon.modules.equivariance import measured_again, turned
from lightning_recon.networks.cascade import CT_RECIPE, CascadeNet
from lightning_recon.networks.window import WindowedCascade
from lightning_recon.physics.mri.sense import Sense, WrappedSense
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol
from lightning_recon.pretrained.weights import Weights
from tests.objects import coil_maps, disc, error, phantom, small_scan

FIT = ("fit", "--config=self-supervised", "--data.root=scans", "--model.start_from=start.safetensors")


def write_start(modality):
    """A small cascade whose network adds nothing yet."""
    torch.manual_seed(0)
    network = CascadeNet(1, (16,), 2, CT_RECIPE) if modality == "ct" else CascadeNet(2, (16,), 2, 2)
    Path("start.safetensors").write_bytes(Weights.of(network, "cascade", modality, {}).to_bytes())


def write_scan(scan, name="a"):
    Path("scans").mkdir(exist_ok=True)
    lr.save(scan, f"scans/{name}.h5", overwrite=True)


def low_dose(count, seed):
    images = torch.stack([phantom(32, seed + n) for n in range(count)])
    return CtProtocol(48, snr=18).measure(images, Frame(), seed), images


def result(version=0):
    return Weights.read(Path(f"checkpoints/self-supervised/version_{version}/weights.safetensors"))


def are_equal(first, second):
    return all(torch.equal(tensor, second.tensors[name]) for name, tensor in first.tensors.items())


def test_noisy_sinograms_alone_improve_auto_on_another_object(cli):
    write_start("ct")
    write_scan(low_dose(4, 0)[0])
    printed = cli(*FIT, "--trainer.max_steps=30", "--model.learning_rate=0.02", "--data.val_slices=2")
    assert "dB better" in printed
    scan, truth = low_dose(1, 10)
    before, after = (
        error(lr.reconstruct(scan, "cascade", weights=one).image, truth)
        for one in ("start.safetensors", "checkpoints")
    )
    assert after < 0.9 * before
    assert "self-supervised" in lr.reconstruct(scan, weights="checkpoints").settings["cascade"]

    cli(*FIT, "--trainer.max_steps=31", "--data.val_slices=2", "--ckpt_path=last")
    first, second = (result(version).header["training"] for version in (0, 1))
    assert second["steps"] == 31
    assert second["scores"]["val/gain"] >= first["scores"]["val/gain"] > 0


def test_a_run_that_does_harm_stops_and_keeps_the_starting_weights(cli):
    write_start("ct")
    write_scan(low_dose(1, 0)[0])
    harm = "--model.learning_rate=300", "--model.patience=2", "--data.epoch_size=1", "--trainer.max_steps=20"
    assert "starting ones are kept" in cli(*FIT, *harm)
    start = Weights.read(Path("start.safetensors"))
    assert result().header["training"]["steps"] == 2
    assert are_equal(result(), start)
    assert are_equal(Weights.read(next(Path().rglob("last.ckpt"))), start)


@pytest.mark.parametrize("kind", ["coils", "radial", "fan"])
def test_each_kind_of_scan_gives_a_gradient(tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    write_scan(small_scan(kind, phantom(64 if kind == "coils" else 32)))
    data = MeasurementDataModule("scans", strip_rows=16)
    write_start(data.modality)
    module = SelfSupervisedModule(data.modality, "start.safetensors")
    (example,) = next(iter(data.train_dataloader()))
    module._loss(example).backward()
    gradient = module.student.body.tail.weight.grad
    assert gradient.isfinite().all()
    assert gradient.any()


@pytest.mark.parametrize("name", ["kspace.npy", "radial.mat", "image.npy"])
def test_bare_kspace_is_taken_as_measured_and_a_complex_image_is_not(tmp_path, caplog, name):
    image = phantom(64) + 0j
    if name == "radial.mat":
        scan = small_scan("radial", image)
        savemat(tmp_path / name, {"data": scan.data.numpy(), "k": scan.operator.kspace_trajectory()})
    else:
        np.save(tmp_path / name, small_scan("mri", image).data if name == "kspace.npy" else image)
    assert MeasurementDataModule(tmp_path).modality == "mri"
    assert ("have references" in caplog.text) == (name == "image.npy")


def test_validation_measurements_are_never_trained_on(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_scan(small_scan("mri", phantom(96)))
    data = MeasurementDataModule("scans", epoch_size=5)
    ((validated,),) = data.val_dataloader()
    held = validated.partition.held.operator.mask
    assert held.any()
    for (example,) in data.train_dataloader():
        assert not (example.whole.operator.mask & held).any()
        assert not example.whole.term.data[held].any()


@settings(max_examples=12)
@given(st.sampled_from(["parallel", "poisson", "mri", "radial"]), st.integers(0, 99))
def test_a_partition_shares_out_every_sample_once(kind, seed):
    image = phantom(32) + (0j if kind in ("mri", "radial") else 0)
    scan = small_scan(kind, image)
    problem = Problem.of(replace(scan, data=scan.operator(image), noise=0.01))
    partition = Partition.draw(problem, np.random.default_rng(seed))
    kept, held = partition.kept.term, partition.held
    assert (
        error(kept.adjoint(kept.data) + held.operator.adjoint(held.data), scan.operator.normal(image)) < 1e-3
    )
    assert 0 < held.data.count_nonzero() < kept.data.count_nonzero() / 2
    assert partition.error(image) < 1e-4 * partition.error(0 * image)


def test_few_photons_do_not_favour_a_darker_image():
    image = disc((128, 128), 60)
    problem = Problem.of(CtProtocol(360, photons=2000).measure(image, Frame(), 0))
    partition = Partition.draw(problem, np.random.default_rng(0))
    assert min((0.98, 1, 1.02), key=lambda scale: partition.error(scale * image)) == 1


@pytest.mark.parametrize("wraps", [False, True])
def test_a_strip_is_the_scan_of_those_rows(wraps):
    mask, maps = torch.zeros(24, 20, dtype=torch.bool), coil_maps((24, 20), 3)
    mask[::2] = True  # Rows, so that the problem is transposed first.
    operator = WrappedSense(mask, torch.stack([maps, maps.flip(0)])) if wraps else Sense(mask, maps)
    image = torch.randn(
        operator.image_shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0)
    )
    part = strip(with_sampled_columns(Problem.of(lr.Scan(operator(image), operator, noise=0.1))), 7, 1.0)
    rows = image.view(-1, 24, 20).mT[:, -7:].flatten(0, 1)
    assert error(part.operator(rows), part.term.data) < 1e-5


def test_a_turned_image_is_measured_with_the_scans_own_noise():
    image, rng = phantom(64) + 0j, np.random.default_rng(0)
    problem = Problem.of(replace(small_scan("mri", image), noise=0.05))
    target = turned(image, problem, rng)
    assert any(torch.equal(target, image.T.flip(axes)) for axes in ([], [0], [1], [0, 1]))
    assert measured_again(target, problem, rng).term.misfit(target) == pytest.approx(0.05, rel=0.1)


def test_a_window_keeps_the_values_and_takes_the_gradient_from_its_square():
    torch.manual_seed(0)
    network = CascadeNet(1, (16, 16), 2, CT_RECIPE)
    torch.nn.init.normal_(network.body.tail.weight)
    features, conditions = torch.randn(1, 6, 32, 48, requires_grad=True), torch.randn(1, 8)
    memory = network.recall(features.detach(), conditions, [])[1]
    update = WindowedCascade(network, 16, (1, 0.5)).recall(features, conditions, memory)[0]
    assert error(update.detach(), network.recall(features, conditions, memory)[0].detach()) < 1e-4
    update.sum().backward()
    assert features.grad[..., 16:, 16:32].count_nonzero() == features.grad.count_nonzero() > 0


def test_unusable_input_gets_one_line(refused):
    write_start("mri")
    write_scan(low_dose(1, 0)[0])
    assert "start from a cascade for CT" in refused(*FIT)
    write_scan(small_scan("mri", phantom(32)), "b")
    assert "mix CT and MRI" in refused(*FIT)
    write_scan(small_scan("blur", phantom(32)), "b")
    assert "b is not a parallel beam" in refused(*FIT)
    Path("scans/b.h5").unlink()
    write_start("ct")
    write_scan(CtProtocol(5).measure(phantom(32), Frame(), 0))
    assert "too few views" in refused(*FIT)
