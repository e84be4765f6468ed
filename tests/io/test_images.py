import nibabel
import numpy as np
import pytest

import lightning_recon as lr
from lightning_recon.io.atomic import atomic
from lightning_recon.io.images.opening import open_images
from tests.objects import write_array, write_dicom

VALUES = np.random.default_rng(0).normal(size=(3, 5, 7)).astype(np.float32)
AFFINE = np.array([[-0.5, 0, 0, 10], [0, -0.75, 0.25, 20], [0, 0, 3, -5], [0, 0, 0, 1]])


@pytest.mark.parametrize("extension", [".npy", ".npz", ".nii", ".nii.gz", ".h5", ".tif"])
@pytest.mark.parametrize("values", [VALUES[0], VALUES, np.stack([VALUES, -VALUES])], ids=["2d", "3d", "4d"])
def test_round_trip(tmp_path, extension, values):
    write_array(tmp_path / f"a{extension}", values, AFFINE, True)
    stack = open_images(tmp_path / f"a{extension}")
    assert np.array_equal(stack.read(), values)
    assert np.array_equal([stack[n] for n in range(len(stack))], values.reshape(-1, 5, 7))
    if not extension.startswith(".np"):
        assert stack.hounsfield
        assert np.allclose(stack.affine, AFFINE)


@pytest.mark.parametrize("dtype", [">f8", "<u2", ">i4", bool, np.float16])
def test_any_number_type(tmp_path, dtype):
    np.save(tmp_path / "a.npy", np.asfortranarray(np.eye(3, 4, 1).astype(dtype)))
    assert np.array_equal(open_images(tmp_path / "a.npy").read(), np.eye(3, 4, 1))


def test_dicom_is_ordered_by_position_and_rescaled_by_slice(tmp_path):
    for name, z, slope in (("a", 7.5, 2), ("b", 2.5, 1), ("c", 5.0, 0.5)):
        write_dicom(tmp_path / name, np.full((4, 6), 100), z, "one", slope, -z, InstanceNumber=ord(name))
    write_dicom(
        tmp_path / "scout", np.zeros((9, 9)), 0, "two", ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"]
    )
    (tmp_path / "notes.txt").write_text("not an image")
    stack = open_images(tmp_path)
    assert stack.read()[:, 0, 0].tolist() == [97.5, 45, 192.5]
    assert nibabel.affines.apply_affine(stack.affine, (5, 3, 2)) == pytest.approx([10 - 4, 20 - 2.4, 7.5])


def test_several_series_are_not_mixed(tmp_path):
    for name, number, description in (("a", 4, "soft"), ("b", 7, "bone")):
        write_dicom(
            tmp_path / name,
            np.full((4, 4), number),
            0,
            name,
            SeriesNumber=number,
            SeriesDescription=description,
        )
    with pytest.raises(lr.InputError, match=r"2 series: 4 \(soft, 1 slices\), 7 \(bone.*--series"):
        open_images(tmp_path)
    assert [open_images(tmp_path, series=name).read().max() for name in ("7", "soft")] == [7 - 1024, 4 - 1024]


def test_dicom_encodings_agree(shared):
    first, *others = (open_images(path).read() for path in (shared / "ct/dicom/encodings").iterdir())
    assert len(others) == 4
    assert all(np.array_equal(first, other) for other in others)


@pytest.mark.parametrize("extension", [".npy", ".npz", ".nii", ".nii.gz", ".h5", ".dcm", ".tif", ".cfl"])
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_cut_off_files_are_refused(tmp_path, extension):
    path, values = tmp_path / f"a{extension}", np.random.default_rng(0).random((64, 64), np.float32) * 999
    write_dicom(path, values, 0, "one") if extension == ".dcm" else write_array(path, values, None, False)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(lr.InputError, match="cannot read"):
        open_images(path).read()


def test_pickles_are_not_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", np.full((2, 2), None))
    with pytest.raises(lr.InputError):
        open_images(tmp_path / "a.npz").read()


def test_a_failed_write_keeps_the_old_file(tmp_path):
    def fill_the_disk():
        with atomic(tmp_path / "a.npy") as draft:
            draft.write_text("half")
            raise OSError(28, "full")

    (tmp_path / "a.npy").write_text("old")
    with pytest.raises(lr.InputError, match="No space left"):
        fill_the_disk()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
