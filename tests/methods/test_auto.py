from dataclasses import replace

import pytest
import torch

import lightning_recon as lr
from lightning_recon.methods.auto.flatness import is_piecewise_flat
from lightning_recon.methods.holdout import Holdout
from lightning_recon.methods.problem import Problem
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol, MriProtocol
from lightning_recon.pretrained.library import SHIPPED
from lightning_recon.pretrained.weights import Weights
from tests.objects import error, phantom, small_scan

IMAGE = phantom(96)


@pytest.mark.parametrize(
    ("protocol", "image", "picked"),
    [
        (MriProtocol(1), IMAGE, "zero-filled"),
        (CtProtocol(1000), IMAGE, "fbp"),
        (CtProtocol(40), -IMAGE, "tv"),
    ],
)
def test_scans_that_need_or_suit_no_network(protocol, image, picked, caplog):
    with caplog.at_level("INFO"):
        result = lr.reconstruct(protocol.measure(image, Frame(), 0))
    assert result.settings["picked"] == [picked]
    assert f"picked {picked} for 1 of 1 slices: {result.settings['reason'][0]}" in caplog.text


@pytest.mark.parametrize("protocol", [CtProtocol(40), MriProtocol(2), MriProtocol(4, "points")])
def test_holdout_is_a_partition_that_finds_the_best_blend(protocol):
    scan = protocol.measure(IMAGE, Frame(), 0)
    holdout = Holdout.of(Problem.of(scan))
    counts = [term.sample_count for term in (holdout.kept.term, holdout.held)]
    assert sum(counts) == Problem.of(scan).term.sample_count
    assert 0.03 < counts[1] / sum(counts) < 0.15
    wrong = phantom(96, 1)
    assert holdout.best_share(IMAGE + wrong, IMAGE - 3 * wrong) == pytest.approx(0.75, abs=1e-3)


@pytest.mark.parametrize(("kind", "modality"), [("fan", "ct"), ("mri", "mri")])
@pytest.mark.parametrize("views", [slice(None), slice(12)], ids=["held out", "too few to hold out"])
def test_a_network_that_does_not_fit_is_caught(tmp_path, kind, modality, views):
    weights = Weights.read(SHIPPED / f"cascade-{modality}.safetensors")
    spoiled = weights.tensors | {"body.tail.bias": weights.tensors["body.tail.bias"] + 8}
    (tmp_path / "bad.safetensors").write_bytes(replace(weights, tensors=spoiled).to_bytes())
    scan = small_scan(kind, IMAGE)
    if modality == "ct":
        scan = lr.Scan(scan.data[views], scan.operator.with_angles(scan.operator.angles[views]))
    result = lr.reconstruct(scan, weights=tmp_path / "bad.safetensors")
    assert result.settings["picked"] == ["tv"]
    assert torch.equal(result.image, lr.reconstruct(scan, "tv").image)


def test_named_weights_pick_their_method():
    scan = small_scan("parallel", IMAGE)
    assert lr.reconstruct(scan, weights=SHIPPED / "unet-ct.safetensors").method == "unet"


@pytest.mark.parametrize(
    "protocol", [CtProtocol(40, snr=40), CtProtocol(100, snr=55), MriProtocol(4, snr=40)]
)
def test_keeps_up_with_tv_on_objects_unlike_anatomy(protocol):
    squares = (torch.arange(96) // 12 % 2)[:, None] * (torch.arange(120) // 20 % 2).float()
    scan = protocol.measure(squares, Frame(), 0)
    auto, tv = (error(lr.reconstruct(scan, name).image, squares) for name in ("auto", "tv"))
    assert auto < tv * 10 ** (0.3 / 20)


@pytest.mark.parametrize(
    "protocol",
    [
        CtProtocol(90, arc=90, snr=50),
        CtProtocol(130, arc=130, snr=50),
        CtProtocol(150, photons=3e3),
        CtProtocol(60, arc=120, fan=(300, 150), snr=45),
    ],
    ids=["90 degrees", "130 degrees", "low dose", "fan"],
)
def test_is_ahead_of_tv_on_wedges_and_dense_scans(protocol):
    image = phantom(128)
    scan = protocol.measure(image, Frame(), 0)
    assert error(lr.reconstruct(scan).image, image) < error(lr.reconstruct(scan, "tv").image, image)


@pytest.mark.parametrize("modality", ["ct", "mri"])
def test_a_flat_object_is_told_from_a_textured_one(modality):
    ripples = 1 + 0.2 * torch.sin(torch.arange(96.0)) * torch.cos(torch.arange(96.0) / 2)[:, None]
    for scale in (1e-20, 1j, 1e15):
        assert is_piecewise_flat(scale * IMAGE, modality)
        assert not is_piecewise_flat(scale * IMAGE * ripples, modality)
    assert not is_piecewise_flat(0 * IMAGE, modality)


@pytest.mark.parametrize(
    "protocol",
    [
        MriProtocol(4, "uniform", 0.1, snr=40),
        MriProtocol(4, "points", snr=40),
        MriProtocol(3, "uniform", 0.2, 40, coils=4),
    ],
    ids=["uniform", "points", "coils"],
)
def test_a_phantoms_kspace_gives_more_than_tv_or_the_cascade_alone(protocol):
    scan = protocol.measure(IMAGE, Frame(), 0)
    auto, *others = (
        error(lr.reconstruct(scan, name).image.abs(), IMAGE) for name in ("auto", "tv", "cascade")
    )
    assert auto < min(others)
