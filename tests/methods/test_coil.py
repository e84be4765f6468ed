import numpy as np
import pytest
import torch
from lightning import Trainer
from torch import nn

import lightning_recon as lr
from lightning_recon.datamodules import RayDataModule
from lightning_recon.evaluation.coil_suite import CoilSuite
from lightning_recon.methods.coil.field_fit import fit_field, rate_share, step_budget
from lightning_recon.methods.problem import Problem
from lightning_recon.metrics import snr
from lightning_recon.modules import CoilModule
from lightning_recon.networks.encodings import ENCODINGS, Encoding
from lightning_recon.networks.field import CoilField
from lightning_recon.networks.series import evaluate_series, fit_series
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol
from lightning_recon.pretrained.library import Library
from tests.objects import error, half_turn, phantom, small_scan

IMAGE = phantom(64)


def test_paper_preset_has_its_layers_and_skips():
    sizes = [
        (m.in_features, m.out_features) for m in CoilField("paper").modules() if isinstance(m, nn.Linear)
    ]
    assert [outputs for _, outputs in sizes] == [256] * 16 + [128, 1]
    assert [n for n, (inputs, _) in enumerate(sizes) if inputs == 256 + 40] == [2, 4, 6, 8, 10, 12, 14]


def test_the_untrained_paper_network_carries_its_input_to_the_last_layer():
    torch.manual_seed(0)
    field, spreads = CoilField("paper"), []
    for layer in field.mlp.hidden:
        layer.register_forward_hook(lambda _, __, output: spreads.append(output.detach().std(dim=0).mean()))
    field(torch.rand(64, 2) * torch.tensor([np.pi, 1]))
    assert 0.4 < min(spreads) / spreads[0] <= max(spreads) / spreads[0] < 2.5


def test_the_paper_preset_learns_a_sinogram():
    scan = CtProtocol(20, snr=40).measure(phantom(32), Frame(), 0)
    field, _ = fit_field(Problem.of(scan), "paper", None, None, 80)
    between = scan.operator.with_angles(scan.operator.angles + 0.08)
    assert snr(field.query(between.angles).numpy(), between(phantom(32)).numpy()) > 24


def test_the_paper_presets_rate_falls_exponentially():
    first, middle, last = (rate_share("paper", 1000, left) for left in (1, 0.5, 0))
    assert middle / first == pytest.approx(last / middle)
    assert 0 < last < 0.1 * first


@pytest.mark.parametrize("settings", [{"preset": "paper"}, {"optimizer": "adam"}])
def test_training_gives_adam_its_own_rate_and_each_preset_its_steps(settings, tmp_path):
    lr.save(small_scan("parallel", phantom(32)), tmp_path / "scan.h5")
    module, data = CoilModule(**settings), RayDataModule(tmp_path / "scan.h5", batch_size=1)
    optimizer = module.configure_optimizers()
    assert (type(optimizer), optimizer.defaults["lr"]) == (torch.optim.Adam, 1e-3)
    data.trainer = Trainer(accelerator="cpu", logger=False)
    data.trainer.strategy.connect(module)
    assert (len(data.train_dataloader()) > 10 * step_budget(data.problem)) == ("preset" in settings)


def test_the_benchmarks_shared_fit_scores_as_separate_ones_do():
    image = phantom(16)
    scan = CtProtocol(10, snr=30).measure(image, Frame(), 0)
    truth = scan.operator.with_angles(half_turn(360))(image).numpy()
    trials = CoilSuite().trials(scan, image, ["field", "encoding-orbit"], Library())
    for trial, series in zip(trials, (None, False), strict=True):
        field, _ = fit_field(Problem.of(scan), "fast", None, series, None)
        assert trial.scores["snr"] == pytest.approx(snr(field.query(half_turn(360)).numpy(), truth), abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "k"), [("linear", np.arange(1, 11) / 2), ("positional", 2.0 ** np.arange(10))]
)
def test_encodings_are_equation_9(kind, k):
    phase = np.pi * np.concatenate([k * 0.25, k * 0.8])
    features = Encoding(kind)(torch.tensor([[np.pi / 4, 0.6]]), torch.tensor(0.0))[0]
    assert np.allclose(features, np.concatenate([np.sin(phase), np.cos(phase)]), atol=1e-3)


@pytest.mark.parametrize("kind", ENCODINGS)
def test_a_line_and_its_reverse_have_the_same_features(kind):
    features = Encoding(kind)(
        torch.tensor([[0.7, 0.3], [0.7 + np.pi, -0.3], [0.7 - np.pi, -0.3]]), torch.tensor(20.0)
    )
    assert torch.allclose(features, features[0].expand(3, -1), atol=2e-3)


@pytest.mark.parametrize("center", [None, 36.0])
def test_series_interpolates_a_band_limited_sinogram_and_drops_noise(center):
    beam = lr.ParallelBeam(64, half_turn(40) + 0.3, 70, center=center)

    def blob(angles):
        return torch.from_numpy(
            np.exp(-((beam.geometry.offsets - 9 * np.cos(angles[:, None] - 1)) ** 2) / 18)
        )

    between = np.array([0.1, 2.0, 5.0])
    assert (
        error(evaluate_series(fit_series(blob(beam.angles), beam.geometry, 1e-6), between), blob(between))
        < 1e-3
    )
    noise = torch.from_numpy(np.random.default_rng(0).normal(size=beam.data_shape))
    assert evaluate_series(fit_series(noise, beam.geometry, 1.0), between).std() < 0.1


@pytest.mark.parametrize("protocol", [CtProtocol(40, snr=30), CtProtocol(80, fan=(100, 60), snr=30)])
def test_the_field_at_unseen_angles_is_cleaner_than_the_data(protocol):
    scan = protocol.measure(IMAGE, Frame(), 0)
    with torch.inference_mode():
        field, _ = fit_field(Problem.of(scan), "fast", None, None, None)
    between = scan.operator.with_angles(scan.operator.angles + 0.04)
    assert snr(field.query(between.angles).numpy(), between(IMAGE).numpy()) > 31


def test_the_fit_stops_once_it_is_down_to_the_noise():
    scan = CtProtocol(30, snr=15).measure(phantom(128), Frame(), 0)
    problem = Problem.of(scan, noise=2 * Problem.of(scan).noise)
    state = torch.get_rng_state()
    assert len(fit_field(problem, "fast", None, None, None)[1]) < 0.7 * step_budget(problem)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("coil-fbp", "fbp"),
        ("coil-tv", "tv"),
        ("coil-unet", "unet"),
        ("coil-red", "red"),
        ("coil-pnp", "pnp-fista"),
    ],
)
def test_alpha_zero_is_the_method_without_coil(name, twin):
    scan = small_scan("parallel", IMAGE)
    shared = {"strength": 0.8} if twin in ("tv", "red", "pnp-fista") else {}
    plain = lr.reconstruct(scan, twin, shared).image
    without, only = (
        lr.reconstruct(scan, name, shared | {"alpha": alpha, "steps": 1, "series": False}).image
        for alpha in (0, 1)
    )
    assert error(without, plain) < 0.01
    assert error(only, plain) > 0.1


def test_completed_views_cover_the_scanned_arc_only():
    scan = CtProtocol(30, arc=90, start=20).measure(torch.stack([IMAGE, IMAGE]), Frame(), 0)
    completed = lr.reconstruct(scan, "coil-fbp", {"steps": 5}).completed
    assert completed.data.shape[:2] == (2, 180)
    assert np.rad2deg(completed.operator.angles[[0, -1]]) == pytest.approx([18.5, 108], abs=0.01)


def test_a_trained_field_is_saved_queried_and_reused(cli, refused, configs):
    scan = small_scan("fan", IMAGE)
    lr.save(scan, "scan.h5")
    lr.save(small_scan("fan", phantom(64, 5)), "other.h5")
    cli("fit", "--config", configs / "train/coil.yaml", "--data.root=scan.h5", "--data.steps=150")
    for name in ("last.ckpt", "weights.safetensors"):
        saved = f"checkpoints/coil/version_0/{name}"
        assert (
            error(lr.load_field(saved).query([0.05, 4.0]), scan.operator.with_angles([0.05, 4.0])(IMAGE))
            < 0.05
        )
    words = ("-o", "image.npy", "--method=coil-fbp", f"--set=field={saved}")
    assert "does not fit" in refused("reconstruct", "other.h5", *words)
    cli("reconstruct", "scan.h5", *words)
    assert error(np.load("image.npy"), IMAGE) < 0.25


def test_predict_fits_a_field_inside_inference_mode(cli, configs):
    lr.save(small_scan("poisson", IMAGE), "scan.h5")
    config = configs / "predict/pnp-admm.yaml"
    cli(
        "predict",
        "--config",
        config,
        "--data.root=scan.h5",
        "--model.method=coil-tv",
        "--model.extension=.npy",
    )
    assert error(np.load("outputs/scan.npy"), IMAGE) < 0.15
