"""Methods on radial and spiral scans."""

import numpy as np
import pytest
import torch

import lightning_recon as lr
from lightning_recon.methods.dipiir.missing_data import estimator_for
from lightning_recon.methods.problem import Problem
from tests.objects import coil_maps, error, phantom
from tests.shots import fourier_sum, golden_spokes
from tests.test_docs import blocks

IMAGE = phantom(40)
POINTS = golden_spokes(12, 80)


def measured(images, points=POINTS, **more):
    samples = fourier_sum(images, points)
    noise = 0.003 * np.random.default_rng(0).normal(size=(*samples.shape, 2)) @ [1, 1j]
    return lr.Scan(samples + noise, lr.NonCartesianFourier(IMAGE.shape, points), **more)


@pytest.mark.parametrize(
    "name", ["auto", "sense", "tv", "wavelet", "pnp-admm", "pnp-fista", "red", "cascade"]
)
def test_beats_gridding(name):
    scan, settings = measured(IMAGE), {} if name in ("auto", "cascade") else {"iterations": 12}
    result = lr.reconstruct(scan, name, settings)
    assert error(result.image.abs(), IMAGE) < 0.7 * error(scan.operator.direct(scan.data).abs(), IMAGE)
    assert result.fit.level != "poor"


@pytest.mark.parametrize("coils", [2, 4])
def test_coil_maps_come_from_the_centre(coils):
    scan = measured(IMAGE * coil_maps(IMAGE.shape, coils), coils=True)
    several, one = (error(lr.reconstruct(each, "tv").image.abs(), IMAGE) for each in (scan, measured(IMAGE)))
    assert several < 0.8 * one
    assert lr.reconstruct(scan, "zero-filled").fit.cause == "aliasing"


def test_frames_together_beat_each_alone():
    frames = IMAGE + 0.3 * torch.sin(torch.arange(8) * torch.pi / 4)[:, None, None] * (IMAGE > 0.5)
    paths = golden_spokes(40, 80).reshape(8, 5, 80, 2)
    data = torch.stack([measured(frame, path).data for frame, path in zip(frames, paths, strict=True)])
    scan = lr.Scan(data, lr.NonCartesianFourier(40, paths[0]), trajectories=paths)
    together, alone = (
        error(lr.reconstruct(scan, name).image, frames) for name in ("lowrank-sparse", "sense")
    )
    assert together < 0.6 * alone


def test_a_simulated_spiral_with_its_report(cli):
    np.save("image.npy", IMAGE)
    cli(
        "simulate",
        "image.npy",
        "--trajectory",
        "spiral",
        "--shots",
        4,
        "--samples",
        300,
        "--coils",
        4,
        "--snr",
        40,
        "-o",
        "scan.h5",
    )
    assert "4 shots of 300 samples" in cli("info", "scan.h5")
    cli(
        "reconstruct",
        "scan.h5",
        "-o",
        "out.npy",
        "--strict",
        "--report",
        "page.html",
        "--reference",
        "image.npy",
    )
    assert error(np.load("out.npy"), IMAGE) < 0.15


def test_methods_that_need_a_grid_are_refused():
    with pytest.raises(lr.InputError, match=r"hankel does not apply.*choose from auto"):
        lr.reconstruct(measured(IMAGE), "hankel")
    with pytest.raises(lr.InputError, match="only Cartesian k-space can be completed"):
        estimator_for(Problem.of(measured(IMAGE)))


def test_the_docs_examples(cli):
    scope, image = {}, phantom(32)
    exec(*blocks("docs/radial-mri.md", "python"), scope)
    assert error(scope["result"].image, scope["truth"]) < 0.1
    np.save("points.npy", scope["trajectory"])
    np.save("samples.npy", fourier_sum(image * coil_maps((32, 32), 2), scope["trajectory"]))
    for line in "".join(blocks("docs/radial-mri.md", "sh")).splitlines():
        cli(*line.split()[1:])
    assert error(np.load("image.npy"), image) < 0.15
    assert np.load("frames.npy").shape == (2, 64, 64)
