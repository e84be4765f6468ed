import numpy as np
import pytest
import torch

import lightning_recon as lr
from lightning_recon.datamodules import (
    AAPMDataModule,
    FastMRIDataModule,
    ImageFolderDataModule,
    ReconDataModule,
    SampleDataModule,
    Sampling,
)
from lightning_recon.io.stack import Stack
from lightning_recon.physics.intensity import to_hounsfield
from tests.objects import phantom, write_aapm, write_array, write_fastmri


def patients(loader):
    return {volume.patient for volume, _ in loader.dataset.slices}


@pytest.mark.parametrize("kind", [AAPMDataModule, ReconDataModule])
def test_aapm_is_split_by_patient(tmp_path, kind):
    data = kind(write_aapm(tmp_path), held_out_only=True)
    train, val = patients(data.train_dataloader()), patients(data.val_dataloader())
    assert (len(train), len(val), train | val) == (2, 1, {"L067", "L096", "L109"})
    assert {case.volume.patient for (case,) in data.test_dataloader()} == val


def test_aapm_doses_are_paired_by_position(tmp_path):
    for (example,) in AAPMDataModule(write_aapm(tmp_path), dose="quarter").val_dataloader():
        difference = (to_hounsfield(example.low_dose) - to_hounsfield(example.image))[example.image > 0]
        assert torch.allclose(difference, torch.tensor(10.0), atol=0.01)


def test_aapm_with_a_missing_slice_is_not_paired(tmp_path):
    next(write_aapm(tmp_path).glob("*/quarter_3mm/L096/*/*.IMA")).unlink()
    with pytest.raises(lr.InputError, match="same positions"):
        AAPMDataModule(tmp_path, dose="quarter").val_dataloader()


def test_real_aapm_files(shared):
    data = ReconDataModule(shared / "ct/aapm", dose="quarter")
    assert [(volume.patient, volume.images.shape) for volume in data.volumes] == [
        (name, (3, 512, 512)) for name in ("L143", "L192")
    ]


def test_fastmri_folders_decide_the_split(tmp_path):
    for name in ("train/a", "train/b", "val/c"):
        write_fastmri(tmp_path / f"singlecoil_{name}.h5")
    write_fastmri(tmp_path / "singlecoil_test/d.h5", mask=np.arange(52) % 2 == 0)
    data = FastMRIDataModule(tmp_path)
    assert (patients(data.train_dataloader()), patients(data.val_dataloader())) == ({"a", "b"}, {"c"})
    assert [case.volume.name for (case,) in data.test_dataloader()] == ["c"]
    assert {case.volume.name for (case,) in data.predict_dataloader()} == {"c", "d"}
    assert next(iter(data.train_dataloader()))[0].image.is_complex()


@pytest.fixture
def folder(tmp_path):
    for seed, name in enumerate(["anna/t1.nii.gz", "anna/t2.nii.gz", "ben/t1.nii.gz", "cy.npy", "cy.npz"]):
        write_array(tmp_path / name, torch.stack([phantom(32 + 2 * seed, seed)] * 2).numpy(), None, False)
    return tmp_path


def test_image_folder_is_lazy_and_names_are_unique(folder, monkeypatch):
    monkeypatch.setattr(Stack, "read", None)
    monkeypatch.setattr(Stack, "__getitem__", None)
    data = ImageFolderDataModule(folder, "mri")
    assert patients(data.train_dataloader()) | patients(data.val_dataloader()) == {"anna", "ben", "cy"}
    assert len({case.volume.name for (case,) in data.predict_dataloader()}) == 5


@pytest.mark.parametrize("modality", ["ct", "mri"])
def test_validation_is_seeded_and_training_is_not(folder, modality):
    data = ImageFolderDataModule(folder, modality, Sampling(views=(10, 20), snr=(20, 40)), batch_size=1)

    def first(loader):
        return next(iter(loader))[0].scan().data

    assert torch.equal(first(data.val_dataloader()), first(data.val_dataloader()))
    assert not torch.equal(first(data.train_dataloader()), first(data.train_dataloader()))


@pytest.mark.filterwarnings("ignore:.*fork", "ignore:This DataLoader will create")
def test_workers_give_the_same_validation(folder):
    alone, helped = (ImageFolderDataModule(folder, "ct", num_workers=n).val_dataloader() for n in (0, 1))
    assert torch.equal(next(iter(alone))[0].scan().data, next(iter(helped))[0].scan().data)


@pytest.mark.parametrize("modality", ["ct", "mri"])
def test_samples_hold_out_a_real_slice(modality):
    data = SampleDataModule(modality=modality)
    assert "phantoms" in patients(data.train_dataloader()) - patients(data.val_dataloader())
    assert next(iter(data.val_dataloader()))[0].scan().operator.modality == modality
