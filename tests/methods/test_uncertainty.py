"""Intervals, against the true image and against the noise that a linear inverse is known to have."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.cli import main
from lightning_recon.io.images.opening import open_images
from lightning_recon.methods.base import Solution
from lightning_recon.methods.uncertainty.replicas import gather_evidence
from lightning_recon.physics.scan import Frame
from tests.objects import coil_maps, phantom, small_scan

IMAGE = phantom(48)[3:-4]
QUICK = ("tv", {"iterations": 4})


def uncertain(scan, method=QUICK):
    return lr.reconstruct(scan, *method, uncertainty=True)


def is_roughly_calibrated(errors, widths):
    """A tiny phantom is unlike the anatomy of the calibration, so this catches only a size that is far off."""
    return (errors <= widths).float().mean() > 0.6 and (errors <= widths / 4).float().mean() < 0.8


@settings(max_examples=5)
@given(st.floats(0.002, 0.05), st.integers(-5, 5))
def test_replicas_of_a_fourier_transform_have_the_scans_noise(noise, exponent):
    fourier, scale = lr.CartesianFourier(torch.ones_like(IMAGE)), 10.0**exponent
    scan = lr.Scan(fourier(IMAGE * scale), fourier, noise=noise * scale)

    def solve(one):
        return Solution(fourier.adjoint(one.data))

    evidence = gather_evidence(scan, solve(scan), solve)
    found = float(evidence.complex_errors.mean().sqrt()) * evidence.brightness
    assert found == pytest.approx(noise * scale, rel=0.05)


@pytest.mark.parametrize("kind", ["parallel", "poisson", "mri", "coils", "radial", "blur"])
def test_intervals_hold_most_of_the_object_and_are_widest_where_it_is_wrong(kind):
    result = uncertain(small_scan(kind, IMAGE), ("tv", {"iterations": 15}))
    errors, widths = (result.image.abs() - IMAGE).abs()[IMAGE > 0], result.uncertainty[IMAGE > 0]
    assert is_roughly_calibrated(errors, widths)
    wide = widths > widths.median()
    assert errors[wide].mean() > 1.2 * errors[~wide].mean()


def test_the_image_is_unchanged_and_widths_follow_each_slices_scale():
    scan = small_scan("mri", IMAGE)
    scan = replace(scan, data=scan.data * torch.tensor([1e-5, 0, 1e3])[:, None, None])
    state, result, plain = torch.get_rng_state(), uncertain(scan), lr.reconstruct(scan, *QUICK)
    assert torch.equal(result.image, plain.image)
    assert plain.uncertainty is None
    assert torch.equal(state, torch.get_rng_state())
    small, empty, large = result.uncertainty
    torch.testing.assert_close(small * 1e8, large, rtol=0.02, atol=0)
    assert not empty.any()


def test_widths_are_cropped_and_in_hounsfield_units_as_the_image_is():
    scan = small_scan("parallel", IMAGE)
    shown = uncertain(replace(scan, frame=Frame(water=0.5, crop=(21, 30)))).uncertainty
    torch.testing.assert_close(shown, 2000 * uncertain(scan).uncertainty[10:31, 9:39])


@pytest.mark.parametrize("acceleration", ["none", "some"])
def test_auto_takes_coils_with_and_without_maps(acceleration):
    scan = small_scan("coils", IMAGE)
    if acceleration == "none":
        fourier, maps = lr.CartesianFourier(torch.ones_like(IMAGE)), coil_maps(IMAGE.shape)
        noise = torch.randn(maps.shape, dtype=maps.dtype, generator=torch.Generator().manual_seed(0))
        scan = lr.Scan(fourier(maps * IMAGE) + 0.01 * noise, fourier, coils=True)
    result = uncertain(scan, ("auto",))
    errors, widths = (result.image.abs() - IMAGE).abs()[IMAGE > 0], result.uncertainty[IMAGE > 0]
    assert is_roughly_calibrated(errors, widths)


def test_a_cone_beams_volume_and_its_report(cli):
    volume = torch.stack([phantom(24)] * 6)
    beam = lr.ConeBeam(volume.shape, torch.arange(16) * torch.pi / 8, (10, 36), 80, 20)
    lr.save(lr.Scan(beam(volume), beam), "scan.h5")
    words = "-o image.npy --method tv --set iterations=3 --uncertainty widths.npy --report page.html"
    cli("reconstruct", "scan.h5", *words.split())
    assert np.load("widths.npy").shape == volume.shape
    assert np.load("widths.npy").min() > 0
    assert 'data-picture="uncertainty xz"' in Path("page.html").read_text()


def test_the_command_python_and_predict_write_the_same(cli):
    scan = replace(small_scan("parallel", torch.stack([IMAGE, 2 * IMAGE])), frame=Frame(water=0.5))
    lr.save(scan, "scan.h5")
    result = uncertain(scan)
    words = "-o image.tif --method tv --set iterations=4 --uncertainty maps/widths.h5 --report page.html"
    cli("reconstruct", "scan.h5", *words.split())
    predict = ["predict", "--config=pnp-admm", "--data.root=scan.h5", "--model.method=tv"]
    cli(*predict, "--model.settings={iterations: 4}", "--model.uncertainty=true", "--model.extension=npy")
    lr.save(result, "image.cfl", uncertainty="widths.nii.gz")
    for name in ("maps/widths.h5", "outputs/uncertainty/scan.npy", "widths.nii.gz"):
        np.testing.assert_allclose(list(open_images(Path(name))), result.uncertainty, rtol=1e-3)
    np.testing.assert_allclose(list(open_images(Path("image.tif"))), result.image, atol=0.1)
    assert 'data-picture="uncertainty"' in Path("page.html").read_text()
    with h5py.File("maps/widths.h5") as file:
        assert file.attrs["version"] == 1

    Path("outputs/uncertainty/scan.npy").unlink()
    assert main([*predict, "--model.uncertainty=true", "--model.extension=npy"]) == 2


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--uncertainty image.npy", "overlap"),
        ("--uncertainty scan.h5 --overwrite", "is an input"),
        ("--uncertainty widths.txt", "end the name"),
        ("--uncertainty widths.npy --method zero-filled", "aliasing"),
        ("--uncertainty widths.npy --method lowrank-sparse", "more than one slice"),
    ],
)
def test_refusals(refused, words, cause):
    lr.save(small_scan("mri", IMAGE), "scan.h5")
    assert cause in refused("reconstruct", "scan.h5", "-o", "image.npy", *words.split())


def test_python_refuses_to_lose_or_to_make_up_an_uncertainty(tmp_path):
    scan = small_scan("mri", IMAGE)
    with pytest.raises(lr.InputError, match="True or False"):
        lr.reconstruct(scan, uncertainty="widths.npy")
    with pytest.raises(lr.InputError, match="no uncertainty"):
        lr.save(
            lr.reconstruct(scan, "zero-filled"), tmp_path / "image.npy", uncertainty=tmp_path / "widths.npy"
        )
    assert not any(tmp_path.iterdir())
