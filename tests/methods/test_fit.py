"""The verdict on a reconstruction. Parallel sinograms are analytic, so that no projector is trusted."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.cli import main
from lightning_recon.io.stored.result_file import read_record
from lightning_recon.methods.base import Solution
from lightning_recon.methods.fit.residual import Residual
from lightning_recon.methods.fit.verdict import judge, slices_to_check
from tests.objects import phantom

HALF, FULL = np.arange(0, 180.0, 3), np.arange(0, 360.0, 6)
DISCS = [(1, 0.75, 0.1, 0), (2, 0.2, 0.45, 0.3), (-0.8, 0.2, -0.3, 0.3), (2, 0.1, -0.2, -0.5)]


def sinogram(degrees=HALF, bins=64, radius=0.42, shift=0.0, noise=0.005, discs=DISCS):
    angles, place = np.deg2rad(degrees)[:, None], (np.arange(bins) - (bins - 1) / 2 - shift) / (radius * bins)
    total = sum(
        density * np.sqrt((size**2 - (place - x * np.cos(angles) - y * np.sin(angles)) ** 2).clip(0))
        for density, size, x, y in discs
    )
    return (total + np.random.default_rng(0).normal(0, noise, total.shape)).astype("f4")


def fit_of(data, degrees=HALF, method="fbp", size=None):
    bins = data.shape[-1]
    scan = lr.Scan(data, lr.ParallelBeam(size or bins, np.deg2rad(degrees), bins))
    return lr.reconstruct(scan, method, {"iterations": 15} if method == "tv" else None).fit


def advised(fit, flag):
    return [
        float(one) for one in re.split("[:,]", re.search(rf"--{flag}[ =](-?[\d.:,-]*\d)", fit.message)[1])
    ]


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.integers(6, 90),
    st.sampled_from([40, 90, 180, 360]),
    st.integers(32, 150),
    st.sampled_from([0, 0.02, 0.4]),
)
def test_sparse_limited_noisy_and_clean_scans_raise_no_alarm(views, arc, bins, noise):
    degrees = np.arange(views) * arc / views
    assert fit_of(sinogram(degrees, bins, noise=noise), degrees).level != "poor"


def test_a_thin_wire_is_no_outlier_but_a_zinger_is():
    for radius in (0.025, 0.05):
        assert fit_of(sinogram(discs=[(0.2, 0.8, 0, 0), (30, radius, 0.5, 0.2)])).level != "poor"
    data = sinogram()
    data[[7, 30], [20, 41]] = -1
    assert fit_of(data).cause == "outliers"


@pytest.mark.parametrize(("bins", "shift"), [(64, 3), (300, -8)])
def test_a_wrong_axis_is_named_with_its_column(bins, shift):
    fit = fit_of(sinogram(bins=bins, shift=shift))
    assert (fit.level, advised(fit, "center")) == ("poor", [pytest.approx((bins - 1) / 2 + shift, abs=0.3)])


@pytest.mark.parametrize(("true", "told"), [(FULL, HALF), (HALF, FULL), (HALF, np.deg2rad(HALF))])
def test_a_wrong_range_or_unit_is_named_with_the_right_range(true, told):
    assert advised(fit_of(sinogram(true), told), "angles") == pytest.approx([0, true[1] * len(true)], abs=2)


def test_a_fan_taken_as_parallel_is_named_with_its_distance():
    image = torch.nn.functional.pad(phantom(48), (8,) * 4)
    fit = fit_of(lr.FanBeam(64, np.deg2rad(FULL), 64, 90, 0)(image), FULL)
    assert advised(fit, "fan") == pytest.approx([90, 0], rel=0.2)


@pytest.mark.parametrize(
    ("cause", "data"),
    [
        ("holds", np.exp(-sinogram())),
        ("holds", 5000 * np.exp(-sinogram())),
        ("axes", sinogram(bins=60).T.copy()),
        ("truncation", sinogram(radius=1)),
        ("drift", sinogram() + HALF[:, None] / 600),
        ("motion", np.stack([np.roll(view, n * n % 7 - 3) for n, view in enumerate(sinogram())])),
    ],
)
def test_other_faults_are_named(cause, data):
    fit = fit_of(data)
    assert (fit.level, fit.cause) == ("poor", cause)


def test_a_small_grid_only_crops_fbp_but_distorts_a_solver():
    assert fit_of(sinogram(), size=28).level != "poor"
    fit = fit_of(sinogram(), method="tv", size=28)
    assert fit.cause == "size"
    assert fit_of(sinogram(), method="tv", size=int(advised(fit, "size")[0])).level == "good"


def test_stripes_suggest_rings():
    assert "--rings" in fit_of(sinogram() + 0.3 * (np.arange(64) % 17 == 9), method="tv").message


def test_slices_of_air_raise_no_alarm_and_the_checked_slices_are_spread():
    air = np.random.default_rng(0).normal(0, 0.02, (60, 1)) * np.ones(64)
    fit = fit_of(np.stack([air] * 6 + [sinogram()] * 6))
    assert (fit.level, fit.checked, fit.slices, slices_to_check(100)) == ("good", 5, 12, {10, 30, 50, 70, 90})


def coil_scan():
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, 48)] * 2, indexing="ij")
    maps = torch.stack(
        [torch.exp(-((x - a) ** 2 + (y - b) ** 2) / 3 + 1j * a * y) for a in (-1, 1) for b in (-1, 0, 1)]
    )
    lines = (torch.arange(48) % 2 == 0) | ((torch.arange(48) - 24).abs() < 8)
    sense = lr.Sense(lines.expand(48, 48), maps / maps.norm(dim=0))
    return lr.Scan(sense(phantom(48)), sense)


def test_coil_results_are_judged_with_the_maps_that_made_them():
    known = coil_scan()
    scan = lr.Scan(known.data, lr.CartesianFourier(known.operator.mask), coils=True)
    assert lr.reconstruct(scan, "zero-filled").fit.cause == "aliasing"
    assert 0 < lr.reconstruct(scan, "sense").fit.residual < 0.05
    assert lr.reconstruct(scan, "tv", {"strength": 1e5, "iterations": 20}).fit.level == "poor"


@pytest.mark.parametrize("cause", ["lines", "coils", "maps"])
def test_faults_in_kspace_are_named(cause):
    scan = coil_scan()
    data, operator = scan.data.clone(), scan.operator
    if cause == "lines":
        data[..., 10] += 0.02 * data.abs().max()
    elif cause == "coils":
        data[2] *= -1
    else:
        operator = lr.Sense(operator.mask, operator.maps.flip(0))
    assert judge({0: Residual(lr.Scan(data, operator), Solution(phantom(48) + 0j))}, 1).cause == cause


def test_divergence_in_the_samples_that_were_not_measured_is_poor():
    mask = coil_scan().operator.mask
    operator, image = lr.CartesianFourier(mask), phantom(48) + 0j
    unseen = lr.CartesianFourier(~mask).normal(
        torch.randn(48, 48, generator=torch.Generator().manual_seed(0))
    )
    scan = lr.Scan(operator(image), operator)
    causes = [
        judge({0: Residual(scan, Solution(one))}, 1).cause for one in (image, image + unseen, image * np.nan)
    ]
    assert causes == ["", "diverged", "diverged"]


def test_strict_exits_3_with_the_image_written_and_the_advice_works(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("sino.npy", sinogram(shift=3))

    def last_line(status, *flags):
        assert main(["reconstruct", "sino.npy", "--angles=0:180", "--method=fbp", *flags]) == status
        return capsys.readouterr().err.splitlines()[-1]

    line = last_line(3, "--center=31.5", "--strict", "-o", "poor.h5")
    assert line == last_line(0, "--center=31.5", "-o", "warned.npy")
    assert line == "Warning: poor fit: " + read_record(Path("poor.h5"))["fit"]["message"]
    assert last_line(0, *line[line.index("--center") : -1].split(), "--strict", "-o", "good.npy").startswith(
        "Good"
    )


def test_predict_keeps_the_verdicts_of_volumes_that_a_rerun_skips(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scans").mkdir()
    beam = lr.ParallelBeam(64, np.deg2rad(HALF))
    command = "predict --config=pnp-admm --model.method=fbp --data.modality=ct --data.root=scans"
    lr.save(lr.Scan(sinogram(shift=3), beam), "scans/bad.h5")
    assert main(command.split()) == 0
    lr.save(lr.Scan(sinogram(), beam), "scans/fine.h5")
    assert main([*command.split(), "--model.strict=true"]) == 3
    with Path("outputs/fit.csv").open() as file:
        rows = [(row["volume"], row["level"], row["cause"]) for row in csv.DictReader(file)]
    assert rows == [("bad", "poor", "center"), ("fine", "good", "")]
