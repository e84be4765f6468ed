"""Raw CT files, made here and real."""

from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
import torch

import lightning_recon as lr
from lightning_recon.preparation.ct import rows
from tests.objects import error, half_turn, phantom

IMAGES = 0.02 * torch.stack([torch.nn.functional.pad(phantom(64, seed), (12,) * 4) for seed in range(3)])
BEAM = lr.ParallelBeam(88, half_turn(120), center=46.3)


def radiographs():
    """Counts `(views, rows, bins)`, flats and darks, with a dead pixel, a stuck one and a dropped reading."""
    rng = np.random.default_rng(0)
    gain, dark = 4e4 * rng.uniform(0.8, 1.2, (3, 88)), rng.uniform(90, 110, (3, 88))
    gain[1, 30] = 0
    counts, flats = (
        rng.poisson(gain * passed) + dark
        for passed in (np.exp(-BEAM(IMAGES).numpy().swapaxes(0, 1)), np.ones((9, 1, 1)))
    )
    counts[:, 0, 55], counts[7, 2, 40] = 300, 0
    return counts.astype(np.uint16), flats.astype(np.uint16), np.stack([dark] * 2).astype(np.uint16)


def write_exchange(path, theta):
    with h5py.File(path, "w") as file:
        for end, frames in zip(("", "_white", "_dark"), radiographs(), strict=True):
            file[f"exchange/data{end}"] = frames
        if theta is not None:
            file["exchange/theta"] = theta


@pytest.mark.parametrize(
    "theta", [np.rad2deg(BEAM.angles), BEAM.angles, None], ids=["degrees", "radians", "none"]
)
def test_data_exchange_needs_no_flag(tmp_path, theta, monkeypatch):
    monkeypatch.setattr(rows, "_VALUES_A_BLOCK", 2 * 120 * 88)
    write_exchange(tmp_path / "scan.h5", theta)
    scan = lr.load(tmp_path / "scan.h5")
    assert scan.origin["center"] == pytest.approx(46.3, abs=0.2)
    assert error(scan.data, BEAM(IMAGES)) < 0.02
    assert scan.weights[1, :, 30].max() < 0.02 < scan.weights[1, :, 31].min()
    assert error(lr.reconstruct(scan, "tv").image, IMAGES) < 0.06


def test_data_exchange_in_physical_units(cli):
    write_exchange("scan.h5", None)
    with h5py.File("scan.h5", "r+") as file:
        file.create_dataset("measurement/instrument/detector/actual_pixel_size_x", data=2.5).attrs[
            "units"
        ] = "um"
    cli("reconstruct", "scan.h5", "-o", "image.nii", "--method=fbp")
    image = nibabel.load("image.nii")
    assert image.header.get_zooms() == pytest.approx([0.0025] * 3)
    assert error(image.get_fdata().T, IMAGES / 0.0025) < 0.15
    assert "120, from 0 to 178.5 degrees" in cli("info", "scan.h5")


def test_tiff_projections_by_name_or_by_flag(cli):
    Path("raw").mkdir()
    for name, frames in zip(("tomo", "flat", "dark"), radiographs(), strict=True):
        tifffile.imwrite(f"{name}.tif", frames, photometric="minisblack")
        for number, frame in enumerate(frames):
            tifffile.imwrite(f"raw/{name}_{number}.tif", frame)
    cli("reconstruct", "raw", "-o", "a.npy", "--angles=0:180", "--method=fbp")
    cli(
        "reconstruct",
        "tomo.tif",
        "-o",
        "b.npy",
        "--angles=0:180",
        "--method=fbp",
        "--flat=flat.tif",
        "--dark=dark.tif",
    )
    assert np.array_equal(np.load("a.npy"), np.load("b.npy"))
    assert error(np.load("a.npy"), IMAGES) < 0.15


def test_ring_removal(tmp_path):
    striped = BEAM(IMAGES[0]) + 0.15 * (torch.arange(88) % 17 == 5)
    np.save(tmp_path / "a.npy", striped)
    plain, cleaned = (
        lr.load(tmp_path / "a.npy", angles="0:180", rings=rings).data for rings in (False, True)
    )
    assert error(cleaned, BEAM(IMAGES[0])) < error(plain, BEAM(IMAGES[0])) / 2


@pytest.mark.parametrize("version", [5, 7.3])
def test_helsinki_limited_scan(tmp_path, version):
    degrees = 75 + np.arange(0, 240, 2.0)
    beam = lr.FanBeam(88, np.deg2rad(degrees), 88, 60, 20, 0.2, 0.15)
    parameters = {
        "angles": degrees[None],
        "distanceSourceOrigin": 60.0,
        "distanceSourceDetector": 80.0,
        "pixelSize": 0.05,
        "pixelSizePost": 0.2,
    }
    if version == 5:
        scipy.io.savemat(
            tmp_path / "a.mat",
            {"CtDataLimited": {"sinogram": beam(IMAGES[0]).numpy(), "parameters": parameters}},
        )
    else:
        with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
            file["CtDataLimited/sinogram"] = beam(IMAGES[0]).T
            for name, value in parameters.items():
                file[f"CtDataLimited/parameters/{name}"] = np.atleast_2d(value).T
    assert error(lr.reconstruct(lr.load(tmp_path / "a.mat"), "fbp").image, IMAGES[0]) < 0.15


def test_real_tooth(shared):
    assert lr.load(shared / "ct/measured/tooth.h5").origin["center"] == pytest.approx(296, abs=1)


def test_real_helsinki_scan_matches_the_organisers_image(shared):
    image = lr.reconstruct(lr.load(shared / "ct/measured/htc2022_ta_full.mat", size=512), "fbp").image
    theirs = scipy.io.loadmat(shared / "ct/measured/htc2022_ta_full_recon_fbp.mat")["reconFullFbp"]
    assert np.corrcoef(image.flatten(), theirs.ravel())[0, 1] >= 0.98
