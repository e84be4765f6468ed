import shutil

import h5py
import numpy as np
import pytest

import lightning_recon as lr
from lightning_recon.datamodules import FastMRIDataModule, ReconDataModule
from lightning_recon.datamodules.folders import find_volumes
from tests.objects import write_aapm, write_dicom, write_fastmri


def write_arrays(root, *names):
    for number, name in enumerate(names):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(root / name, np.full((1, 8, 8), number + 1.0))
    return root


def write_patient(path, patient, seed=0):
    write_fastmri(path, slices=1, seed=seed)
    with h5py.File(path, "a") as file:
        file.attrs["patient_id"] = patient


def files(root, loader):
    return {volume.paths[0].relative_to(root).as_posix() for volume, _ in loader.dataset.slices}


@pytest.mark.parametrize(
    "parts",
    [
        {
            "knee_multicoil_train_batch_0/multicoil_train/a": "train",
            "knee_multicoil_train_batch_1/b": "train",
            "brain_multicoil_val/multicoil_val/c": "val",
            "multicoil_test_full/d": "test",
            "brain_multicoil_test_full_batch_2/multicoil_test_full/e": "test",
            "downloads/knee/singlecoil_test_v2/f": "test",
            "knee/multicoil_challenge/g": "test",
        },
        {"set/train/a": "train", "set/validation/b": "val", "set/test/c": "test"},
        {"fastmri_challenge/multicoil_train/a": "train", "fastmri_challenge/multicoil_val/b": "val"},
        {"train/multicoil_train/a": "train", "val/multicoil_train/b": "val"},
        {"ct_train/anna/stress_test/a": "train", "ct_train/ben/val/b": "train", "ct_val/c": "val"},
        dict.fromkeys(
            ["test_patient/a", "val_k/b", "contest/c", "p1/test/d", "p1/retest/e", "x_test_3/f", "g_test"]
        ),
    ],
)
def test_folders_name_their_part_at_any_depth_and_patients_do_not(tmp_path, parts):
    volumes = find_volumes(write_arrays(tmp_path, *parts))
    assert {v.paths[0].relative_to(tmp_path).with_suffix("").as_posix(): v.part for v in volumes} == parts


def test_unpacked_archives_train_on_train_alone_and_outputs_keep_their_names(cli, tmp_path, capsys):
    root = tmp_path / "data"
    names = ["b0/multicoil_train/a", "b1/multicoil_val/b", "multicoil_test_full/c", "b2/multicoil_test/c"]
    for seed, name in enumerate([*names, "b2/multicoil_test/d"]):
        write_fastmri(root / f"{name}.h5", 1, np.arange(52) % 3 > 0 if "test/" in name else None, seed)
    data = FastMRIDataModule(root)
    assert [files(root, data.train_dataloader()) for _ in range(2)] == [{names[0] + ".h5"}] * 2
    printed = capsys.readouterr().out
    assert printed.count("training: 1 slice in 1 volume of 1 patient (a)") == 1
    assert "validation: 1 slice in 1 volume of 1 patient (b)" in printed
    assert "3 volumes" in printed
    cli(
        "predict",
        "--config=pnp-admm",
        "--data.root=data",
        "--model.method=zero-filled",
        "--model.output_dir=out",
        "--model.extension=.h5",
    )
    written = {path.relative_to(tmp_path / "out").as_posix() for path in (tmp_path / "out").rglob("*.h5")}
    assert written == {"b.h5", "multicoil_test_full/c.h5", "b2/multicoil_test/c.h5", "b2/multicoil_test/d.h5"}


def test_namesakes_in_one_folder_go_to_folders_of_their_own(tmp_path):
    np.savez(write_arrays(tmp_path, "a", "b") / "a", np.ones((8, 8)))
    for series in (3, 4):
        write_dicom(tmp_path / f"c/{series}.dcm", np.ones((8, 8)), 0, str(series), SeriesNumber=series)
        write_dicom(tmp_path / f"d/{series}.dcm", np.ones((8, 8)), 0, str(series))
        write_dicom(tmp_path / f"d/{series}b.dcm", np.ones((8, 8)), 1, str(series))
        write_dicom(tmp_path / f"c/{series}b.dcm", np.ones((8, 8)), 1, str(series), SeriesNumber=series)
    names = {volume.name for volume in find_volumes(tmp_path)}
    assert names == {"npy/a", "npz/a", "b", "series_3/c", "series_4/c", "volume_1/d", "volume_2/d"}


@pytest.mark.parametrize("other", ["val", "test"])
@pytest.mark.parametrize("kind", ["fastMRI", "DICOM", "AAPM", "copy"])
def test_a_patient_on_both_sides_is_refused(tmp_path, kind, other):
    for number, part in enumerate(["train", other]):
        if kind == "fastMRI":
            write_patient(tmp_path / f"multicoil_{part}/file{number}.h5", "L067", number)
        elif kind == "DICOM":
            write_dicom(tmp_path / f"{part}/s{number}/0.dcm", np.ones((8, 8)), 0, part, PatientID="L067")
        elif kind == "AAPM":
            write_aapm(tmp_path / part, ["L067"], size=32 + number)
    if kind == "copy":
        shutil.copytree(write_arrays(tmp_path / "train", "L067"), tmp_path / other)
    with pytest.raises(lr.InputError, match="patient L067 is both trained on"):
        ReconDataModule(tmp_path).train_dataloader()


@pytest.mark.parametrize("kind", ["arrays", "fastMRI", "DICOM"])
def test_parts_that_are_numbered_alike_are_different_patients(tmp_path, kind):
    for number, part in enumerate(["train", "val"]):
        if kind == "fastMRI":
            write_patient(tmp_path / part / "001.h5", "", number)
        elif kind == "DICOM":
            for z in range(2):
                write_dicom(tmp_path / part / f"001/{z}", np.ones((8, 8)), z, part, PatientID="ANON^000")
    if kind == "arrays":
        write_arrays(tmp_path, "train/001", "val/001")
    data = ReconDataModule(tmp_path)
    assert [name[:4] for name in files(tmp_path, data.train_dataloader())] == ["trai"]
    assert [case.volume.name for (case,) in data.predict_dataloader()] == ["001"]
