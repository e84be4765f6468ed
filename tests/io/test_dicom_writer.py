import shutil
import subprocess

import numpy as np
import pydicom
import pytest

import lightning_recon as lr
from lightning_recon.io.output import Output
from lightning_recon.io.writers import write_images
from tests.objects import half_turn, phantom

KINDS = [("ct", True), ("ct", False), ("mri", False), (None, False)]


def written(path, values, modality, hounsfield):
    pages = ((image, None) for image in values.reshape(-1, *values.shape[-2:]))
    write_images(path, Output(values.shape, pages, None, hounsfield, modality))
    return sorted(path.iterdir()) if path.is_dir() else [path]


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dicom3tools is not installed")
@pytest.mark.parametrize("shape", [(5, 7), (3, 5, 7), (2, 2, 5, 7)])
@pytest.mark.parametrize(("modality", "hounsfield"), KINDS)
def test_dciodvfy_finds_no_error(tmp_path, shape, modality, hounsfield):
    values = np.random.default_rng(0).normal(size=shape) * (500 if hounsfield else 1e-6)
    files = written(tmp_path / "out.dcm", values, modality, hounsfield)
    report = subprocess.run(["dciodvfy", files[-1]], capture_output=True, text=True).stderr
    assert {"ct": "CTImage", "mri": "MRImage", None: "SCImage"}[modality] in report
    assert "Error" not in report


@pytest.mark.parametrize(("modality", "hounsfield"), KINDS)
def test_a_series_has_one_scale(tmp_path, modality, hounsfield):
    values = np.random.default_rng(0).random((4, 5, 7)) * np.array([0, 10, 5e4, 300])[:, None, None]
    images = [pydicom.dcmread(file) for file in written(tmp_path / "out", values, modality, hounsfield)]
    (slope,) = {float(image.RescaleSlope) for image in images}
    assert np.allclose(
        [image.pixel_array * slope for image in images], values, rtol=0, atol=values.max() / 32767
    )


@pytest.mark.parametrize(("kind", "label"), [(lr.ParallelBeam, "CT"), (lr.Pet, "OT")])
def test_a_result_saved_from_python_is_labelled_by_its_operator(tmp_path, kind, label):
    operator = kind(16, half_turn(20))
    lr.save(lr.reconstruct(lr.Scan(operator(phantom(16)), operator), "fbp"), tmp_path / "out.dcm")
    assert pydicom.dcmread(tmp_path / "out.dcm").Modality == label
