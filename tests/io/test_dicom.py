from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from pydicom import Dataset

from lightning_recon.io.images.opening import open_images
from tests.objects import write_array, write_dicom

STORED = np.random.default_rng(0).integers(0, 3000, (3, 5, 7))
TILTED = [1, 0, 0, 0, 0.96, -0.28]


def item(**tags):
    dataset = Dataset()
    dataset.update(tags)
    return [dataset]


def test_enhanced_multi_frame(tmp_path):
    frames = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=[0, 0, z]),
            PixelValueTransformationSequence=item(RescaleSlope=slope, RescaleIntercept=-1000),
        )[0]
        for z, slope in ((4, 1), (0, 2), (2, 3))
    ]
    shared = item(PixelMeasuresSequence=item(PixelSpacing=[0.5, 0.25]))
    write_dicom(
        tmp_path / "IM1",
        STORED,
        0,
        "one",
        PerFrameFunctionalGroupsSequence=frames,
        SharedFunctionalGroupsSequence=shared,
    )
    stack = open_images(tmp_path / "IM1")
    assert np.array_equal(stack.read(), STORED[[1, 2, 0]] * np.array([2, 3, 1])[:, None, None] - 1000)
    assert np.diag(stack.affine).tolist() == [-0.25, -0.5, 2, 1]


def test_a_tilted_series_keeps_values_and_geometry_through_nifti_and_dicom(cli):
    for z, stored in enumerate(STORED):
        write_dicom(
            Path(f"in/{z}"), stored, 3 * z, "one", ImageOrientationPatient=TILTED, PixelSpacing=[0.5, 0.75]
        )
    cli("convert", "in", "-o", "a.nii.gz")
    cli("convert", "a.nii.gz", "-o", "out")
    assert np.array_equal(nibabel.load("a.nii.gz").get_fdata().T, STORED - 1024)
    written = [pydicom.dcmread(path) for path in sorted(Path("out").iterdir())]
    for z, image in enumerate(written):
        assert np.array_equal(pydicom.pixels.apply_rescale(image.pixel_array, image), STORED[z] - 1024)
        assert [
            *image.ImagePositionPatient,
            *image.ImageOrientationPatient,
            *image.PixelSpacing,
        ] == pytest.approx([-10, -20, 3 * z, *TILTED, 0.5, 0.75], abs=1e-5)
        assert (image.Modality, image.ImageType[0]) == ("CT", "DERIVED")
    assert len({image.SOPInstanceUID for image in written}) == 3
    assert {image.SeriesInstanceUID for image in written} != {pydicom.dcmread("in/0").SeriesInstanceUID}


def test_tiny_values_survive_dicom(tmp_path):
    values = (STORED * 1e-9).astype(np.float32)
    write_array(tmp_path / "out.dcm", values)
    assert np.allclose(open_images(tmp_path / "out.dcm").read(), values, rtol=0, atol=1e-4 * values.max())


def test_only_our_own_series_is_replaced(cli, refused):
    np.save("a.npy", STORED)
    np.save("b.npy", STORED[:2])
    cli("convert", "a.npy", "-o", "out")
    assert "--overwrite" in refused("convert", "b.npy", "-o", "out")
    assert "input" in refused("convert", "out", "-o", "out", "--overwrite")
    cli("convert", "b.npy", "-o", "out", "--overwrite")
    assert len(open_images(Path("out"))) == 2
    write_dicom(Path("theirs/1.dcm"), STORED[0], 0, "one")
    assert "other files" in refused("convert", "a.npy", "-o", "theirs", "--overwrite")


def test_uneven_spacing_is_reported_and_reports_are_skipped(tmp_path, caplog):
    for z in (0, 1, 5):
        write_dicom(tmp_path / str(z), STORED[0], z, "one")
    (tmp_path / "report").write_bytes(Path(pydicom.examples.get_path("rt_plan")).read_bytes())
    (tmp_path / "DICOMDIR").write_bytes(Path(pydicom.examples.get_path("dicomdir")).read_bytes())
    assert len(open_images(tmp_path / "DICOMDIR")) == 3
    assert "1 to 4 mm apart" in caplog.text


def test_info_lists_the_series(cli):
    for name in ("soft", "bone"):
        write_dicom(Path(f"in/{name}"), STORED[0], 0, name, SeriesDescription=name)
    assert "series 2: soft, 1 slices" in cli("info", "in")


def test_the_real_cut_off_file(shared, refused):
    assert "truncated.dcm" in refused("convert", shared / "ct/dicom/truncated.dcm", "-o", "x.npy")
