from pathlib import Path

import numpy as np
import pytest

from tests.objects import write_dicom

pytestmark = pytest.mark.filterwarnings("ignore:builtin type .* has no __module__:DeprecationWarning")
SPOT = np.array([2.0, -6, 0])
"""A rod along the table passes through here, in DICOM's millimetres."""


def write_rod(orientation, step):
    along, down = np.reshape(orientation, (2, 3))
    rows, columns = np.mgrid[:56, :32]
    for number in range(4):
        corner = np.array([-10, -20, 0]) + number * np.array(step)
        places = corner + 0.75 * columns[..., None] * along + 0.5 * rows[..., None] * down
        rod = 2000 * np.exp(-((places - SPOT)[..., :2] ** 2).sum(-1) / 8)
        tags = {"ImageOrientationPatient": orientation, "ImagePositionPatient": list(corner.round(4))}
        write_dicom(Path(f"in/{number}"), rod.round(), 0, "one", 1, -1000, PixelSpacing=[0.5, 0.75], **tags)


@pytest.mark.parametrize(
    "orientation", [[1, 0, 0, 0, 0.96, -0.28], [1, 0, 0, 0, 0.96, 0.28], [0.96, 0, 0.28, 0, 1, 0]]
)
def test_the_remedy_puts_every_slice_in_its_place_for_itk(cli, caplog, orientation):
    sitk = pytest.importorskip("SimpleITK")
    write_rod(orientation, (0, 0, 3))
    cli("convert", "in", "-o", "sheared.nii.gz")
    assert "--untilt" in caplog.text
    caplog.clear()
    for source in ("in", "sheared.nii.gz"):
        cli("convert", source, "-o", "out.nii.gz", "--untilt", "--overwrite")
        image = sitk.ReadImage("out.nii.gz")
        for number, plane in enumerate(sitk.GetArrayFromImage(image).astype(float) + 1000):
            row, column = (np.average(index, weights=plane) for index in np.indices(plane.shape))
            centre = image.TransformContinuousIndexToPhysicalPoint((column, row, number))
            height = 3 * number + 12 * orientation[2] / orientation[0] + 14 * orientation[5] / orientation[4]
            assert centre == pytest.approx([*SPOT[:2], height], abs=0.01)
    assert "--untilt" not in caplog.text


def test_rounded_positions_are_no_tilt(cli, caplog):
    sitk = pytest.importorskip("SimpleITK")
    write_rod([1, 0, 0, 0, 1, 0], (0, 0.003, 1))
    cli("convert", "in", "-o", "a.nii")
    cli("convert", "in", "-o", "b.nii", "--untilt")
    assert sitk.ReadImage("a.nii").GetSpacing() == pytest.approx((0.75, 0.5, 1))
    assert Path("a.nii").read_bytes() == Path("b.nii").read_bytes()
    assert "--untilt" not in caplog.text
