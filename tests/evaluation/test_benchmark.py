import csv
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from lightning_recon.evaluation.coil_suite import CoilSuite
from lightning_recon.evaluation.interpolation import interpolate_views
from lightning_recon.io.images.opening import open_images
from tests.objects import half_turn, phantom

IMAGES = np.stack([phantom(40, seed).numpy()[:36] for seed in range(3)])


def rows(suite):
    return list(csv.DictReader(Path(f"outputs/benchmark-{suite}/results.csv").read_text().splitlines()))


def test_matlab_stacks_have_the_image_index_last(tmp_path):
    scipy.io.savemat(
        tmp_path / "old.mat", {"img_cropped": IMAGES.transpose(1, 2, 0), "count": 3, "note": "text"}
    )
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file["img_cropped"] = IMAGES.transpose(1, 2, 0).T
    assert all(np.array_equal(open_images(tmp_path / name).read(), IMAGES) for name in ("old.mat", "new.mat"))


def test_coil_tables_from_a_mat_file_and_resuming(cli, refused, monkeypatch):
    scipy.io.savemat("images.mat", {"img_cropped": IMAGES.transpose(1, 2, 0)})
    words = ("benchmark", "coil", "--data", "images.mat", "--cells", "20x30", "--methods")
    cli(*words, "fbp,bicubic", "--slices", 1)
    first = rows("coil")
    tables = cli(*words, "fbp", "bicubic", "field", "coil-fbp", "encoding-linear", "--slices", 2)
    assert rows("coil")[:2] == first
    assert len(rows("coil")) == 10
    mean = np.mean([float(row["snr"]) for row in rows("coil") if row["method"] == "coil-fbp"])
    assert all(part in tables for part in ("Table I:", "Table II:", "Table III:", f"{mean:.2f}"))
    assert Path("outputs/benchmark-coil/tables.md").read_text() == tables
    assert Path("outputs/benchmark-coil/20x30.png").exists()

    monkeypatch.setattr(CoilSuite, "trials", None)
    assert "Table III" in cli(*words, "fbp", "--slices", 2)
    np.save("other.npy", IMAGES[::-1])
    assert "other images" in refused("benchmark", "coil", "--data", "other.npy")
    assert "VIEWSxSNR" in refused("benchmark", "coil", "--data", "other.npy", "--cells", "sixty")


def test_mri_table(cli):
    np.save("images.npy", IMAGES)
    table = cli("benchmark", "mri", "--data", "images.npy", "--methods", "wavelet", "unet")
    scores = [float(row["snr"]) for row in rows("mri") if row["method"] == "unet"]
    assert f"| M2: unet | {np.mean(scores):.2f} ± {np.std(scores):.2f} |" in table


@pytest.mark.parametrize(("kind", "tolerance"), [("linear", 3e-3), ("bicubic", 1e-4)])
def test_interpolation_continues_past_the_last_view(kind, tolerance):
    def sinogram(angles):
        return np.linspace(-1, 1, 9) * np.cos(angles[:, None] - 0.4)

    result = interpolate_views(sinogram(half_turn(30)), half_turn(30), half_turn(360), kind)
    assert np.abs(result - sinogram(half_turn(360))).max() < tolerance
