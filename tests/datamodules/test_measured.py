"""Training examples from the k-space of fastMRI files."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
import yaml
from hypothesis import given
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.datamodules import FastMRIDataModule, ReconDataModule, Sampling
from lightning_recon.datamodules.measured import MeasuredSlice
from lightning_recon.datamodules.sampling import draw
from lightning_recon.physics.mri.coils import CoilModel
from lightning_recon.physics.mri.fourier import to_image, to_kspace
from tests.objects import write_fastmri

FULL = Sampling(acceleration=1)


def first(loader):
    return next(iter(loader))[0]


def error(value, reference):
    return float((value - reference).norm() / reference.norm())


@pytest.mark.parametrize("kind", [FastMRIDataModule, ReconDataModule])
def test_one_coil_gives_the_files_own_samples_without_padding(tmp_path, kind):
    write_fastmri(tmp_path / "a.h5", slices=1)
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        kspace = torch.from_numpy(file["kspace"][0])
        file["kspace"][..., :3] = 1.0
    scan = first(kind(tmp_path, sampling=replace(FULL, coils=4)).val_dataloader()).scan()
    assert scan.operator.mask.any(dim=0).tolist() == [3 <= column < 49 for column in range(52)]
    assert error(to_image(scan.data, (-2,)), to_image(kspace, (-2,))[20:60]) < 1e-5


@pytest.mark.parametrize("coils", [2, 5, 15])
def test_several_coils_combine_to_the_files_target_and_fit_their_data(tmp_path, coils):
    target = torch.from_numpy(write_fastmri(tmp_path / "a.h5", slices=1, coils=coils))[0]
    data = FastMRIDataModule(tmp_path, sampling=FULL, batch_size=8)
    assert error(first(data.val_dataloader()).image[:, 6:46].abs(), target) < 0.02
    for example in next(iter(data.train_dataloader())):
        for part in (example, example.strip(16)):
            scan = part.scan()
            assert scan.data.shape[-1] == 52
            assert not scan.operator.mask[:, :3].any()
            assert error(scan.operator(part.image), scan.data) < 0.05


@given(st.integers(8, 21), st.integers(0, 3), st.integers(0, 2**16))
def test_augmentation_keeps_the_measured_columns_and_the_coil_model(width, padding, seed):
    rng, columns = np.random.default_rng(seed), np.arange(width) >= padding
    kspace, maps = torch.from_numpy(rng.standard_normal((2, 3, 6, width, 2)) @ [1, 1j])
    one = MeasuredSlice(to_image(kspace * torch.from_numpy(columns)), maps, columns)
    changed = one.augmented(rng)
    assert (to_kspace(changed.coil_images).abs().sum(dim=(0, 1)) > 1e-6).tolist() == columns.tolist()
    assert torch.allclose(changed.image.abs().flatten().sort()[0], one.image.abs().flatten().sort()[0])


def test_maps_are_estimated_once_for_each_slice_and_state_of_the_file(tmp_path, monkeypatch):
    calls, estimate = [], CoilModel.of
    monkeypatch.setattr(CoilModel, "of", lambda *a, **k: calls.append(1) or estimate(*a, **k))
    write_fastmri(tmp_path / "a.h5", coils=3)
    made, kept = (first(FastMRIDataModule(tmp_path).val_dataloader()) for _ in range(2))
    assert len(calls) == 1
    assert torch.equal(made.scan().data, kept.scan().data)
    assert torch.equal(made.maps, kept.maps)
    write_fastmri(tmp_path / "a.h5", coils=4)
    assert len(first(FastMRIDataModule(tmp_path).val_dataloader()).maps) == 4


def test_training_on_images_simulates_one_noisy_coil(tmp_path):
    target = torch.from_numpy(write_fastmri(tmp_path / "a.h5", slices=1, coils=3))[0]
    example = first(FastMRIDataModule(tmp_path, sampling=FULL, train_on="images").val_dataloader())
    assert error(example.image, target) < 1e-5
    assert error(example.scan().data, to_kspace(example.image)) == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize(("snr", "noise"), [("auto", 0), (None, 0), (20, 0.1), (40, 0.01)])
def test_measured_kspace_gets_noise_only_on_request(tmp_path, snr, noise):
    write_fastmri(tmp_path / "a.h5")
    data, clean = (FastMRIDataModule(tmp_path, sampling=Sampling(snr=one)) for one in (snr, None))
    for measure in (
        lambda module: first(module.val_dataloader()).scan(),
        lambda module: first(module.predict_dataloader()).scans().first,
    ):
        assert error(measure(data).data, measure(clean).data) == pytest.approx(noise, rel=0.01)


def test_no_shipped_config_adds_noise_to_measured_kspace(configs):
    for path in configs.glob("*/*.yaml"):
        data = yaml.safe_load(path.read_text()).get("data", {})
        if data.get("class_path", "").endswith("ReconDataModule") and "sinogram" not in path.stem:
            rows = data.get("init_args", {}).get("sampling", {})
            for row in rows if isinstance(rows, list) else [rows]:
                assert draw(Sampling(**row), "mri", np.random.default_rng(0), measured=True).snr is None, path


@pytest.mark.parametrize("coils", [0, 3])
@pytest.mark.parametrize(("value", "cause"), [(0, "fully sampled"), (np.nan, "NaN")])
def test_gaps_and_bad_values_are_refused(tmp_path, coils, value, cause):
    write_fastmri(tmp_path / "a.h5", coils=coils)
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["kspace"][..., 4:20:2] = value
    with pytest.raises(lr.InputError, match=cause):
        first(FastMRIDataModule(tmp_path).val_dataloader())


@pytest.mark.parametrize("coils", [0, 3])
def test_measured_kspace_is_resampled_along_spokes(tmp_path, coils):
    write_fastmri(tmp_path / "a.h5", slices=1, coils=coils)
    example = first(
        FastMRIDataModule(tmp_path, sampling=Sampling(trajectory="radial", shots=9)).val_dataloader()
    )
    scan = example.scan()
    assert scan.data.shape[-2:] == (9, 104)
    assert error(scan.operator(example.image), scan.data) < 0.05
