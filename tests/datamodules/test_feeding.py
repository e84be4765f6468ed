import multiprocessing
import os
import pickle
import sys
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import torch
from lightning import Trainer
from scipy import ndimage
from torchvision.transforms.v2.functional import gaussian_blur

from lightning_recon.datamodules import ReconDataModule, augment, unpacked, workers
from lightning_recon.datamodules.cache import DiskCache
from lightning_recon.datamodules.folders import find_volumes
from lightning_recon.datamodules.slices import Example
from lightning_recon.io.images.dicom.series import DicomSeries
from lightning_recon.io.images.nifti import NiftiStack
from lightning_recon.modules import DnCNNModule
from lightning_recon.modules.prepared import Prepared
from lightning_recon.physics import smoothing
from tests.objects import phantom, write_array, write_dicom, write_fastmri

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*fork", "ignore:This DataLoader will create", "ignore:.*many workers", "ignore:.*LeafSpec"
)


def write_ct(root, kind, offset=0):
    """Two series in one folder, or two files. Returns their values in HU."""
    values = np.rint(
        [[1500 * phantom(36, 3 * n + z).numpy() - 1000 + offset for z in range(3)] for n in (0, 1)]
    )
    for number, volume in enumerate(values):
        if kind == "NIfTI":
            write_array(root / f"{number}.nii.gz", volume, None, True)
        for z, image in enumerate(volume if kind == "DICOM" else ()):
            write_dicom(root / f"{number}-{z}.dcm", image + 1024, z, str(number))
    return values


@pytest.mark.parametrize("kind", ["NIfTI", "DICOM"])
def test_slices_and_masks_are_made_once_until_their_files_change(tmp_path, kind, monkeypatch):
    def read():
        stacks = [volume.images for volume in find_volumes(tmp_path / "data")]
        slices = unpacked.UnpackedSlices(stacks, DiskCache(tmp_path / "cache", 10**6))
        for stack, volume in zip(stacks, values, strict=True):
            for z, image in enumerate(volume):
                assert np.array_equal(slices.image(stack, z), image)
                attenuation = torch.from_numpy(0.02 * (1 + image / 1000))
                assert torch.equal(slices.body(stack, z, attenuation), augment.body_mask(attenuation))

    for offset in (0, 300):
        values = write_ct(tmp_path / "data", kind, offset)
        read()
    monkeypatch.setattr(unpacked, "body_mask", None)
    for stack in (NiftiStack, DicomSeries):
        monkeypatch.setattr(stack, "stored_plane", None)
        monkeypatch.setattr(stack, "stored_planes", None)
    read()


def test_volumes_beyond_the_limit_are_read_from_their_files(tmp_path):
    values = write_ct(tmp_path / "data", "NIfTI")
    stacks = [volume.images for volume in find_volumes(tmp_path / "data")]
    slices, entries = unpacked.UnpackedSlices(stacks, DiskCache(tmp_path / "cache", 25_000)), set()
    for number in (0, 1, 0, 1):
        assert np.array_equal(slices.image(stacks[number], 2), values[number, 2])
        entries |= set((tmp_path / "cache").iterdir())
    assert len(entries) == 1


def test_one_process_unpacks_a_volume_and_a_killed_one_does_not_block_it(tmp_path):
    cache, claims = DiskCache(tmp_path, 10**6), []

    def planes():
        claims.extend(tmp_path.iterdir())
        assert cache.stacked("state", "volume", 2, None) is None
        yield from np.eye(2)

    assert np.array_equal(cache.stacked("state", "volume", 2, planes()), np.eye(2))
    (entry,) = tmp_path.iterdir()
    os.utime(entry.rename(claims[0]), (1, 1))
    assert np.array_equal(cache.stacked("state", "volume", 2, 2 * np.eye(2)), 2 * np.eye(2))


def test_a_second_start_opens_no_fastmri_file_unless_one_changed(tmp_path, monkeypatch):
    def described():
        return [
            (v.name, v.patient, v.source.shape, v.images is None, v.source.affine.tolist())
            for v in find_volumes(tmp_path)
        ]

    for number in range(16):
        write_fastmri(tmp_path / f"{number}.h5", slices=1)
    first = described()
    with monkeypatch.context() as patch:
        patch.setattr(h5py, "File", None)
        assert described() == first
    write_fastmri(tmp_path / "0.h5", slices=3, mask=np.arange(52) % 2 == 0)
    assert described() == [("0", "0", (3, 40, 40), True, first[0][-1]), *first[1:]]


def test_examples_follow_the_seed_and_the_epoch_and_not_the_workers(tmp_path):
    write_ct(tmp_path, "NIfTI")

    def epochs(seed, count):
        torch.manual_seed(seed)
        loader = ReconDataModule(tmp_path, epoch_size=4, batch_size=1, num_workers=count).train_dataloader()
        drawn = [[(one.seed, one.image.sum().item()) for (one,) in loader] for _ in range(2)]
        return *drawn, torch.rand(()).item()

    alone = epochs(1, 0)
    assert alone == epochs(1, 2)
    assert len({*alone[0], *alone[1], *epochs(2, 0)[0]}) == 12


class OwnStep(DnCNNModule):
    def training_step(self, batch, batch_idx):
        return self(batch[0].image[None], 0.1).mean()


@pytest.mark.parametrize(("kind", "expected"), [(DnCNNModule, Prepared), (OwnStep, Example)])
def test_the_loader_prepares_batches_for_the_step_that_expects_it(tmp_path, kind, expected):
    write_ct(tmp_path, "NIfTI")
    module, batches = kind(patch_size=16), []
    module.on_train_batch_start = lambda batch, _: batches.append(batch)
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    Trainer(max_steps=1, limit_val_batches=0, accelerator="cpu", **quiet).fit(
        module, ReconDataModule(tmp_path)
    )
    assert isinstance(batches[0][0], expected)


def test_every_image_of_an_example_is_pinned(tmp_path, monkeypatch):
    write_fastmri(tmp_path / "a.h5", coils=3)
    (example,) = next(iter(ReconDataModule(tmp_path).val_dataloader()))
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda _: "pinned")
    (pinned,) = torch.utils.data._utils.pin_memory.pin_memory([example])
    assert (pinned.image, pinned.coil_images, pinned.maps) == ("pinned",) * 3


@pytest.mark.parametrize("kind", ["fastMRI", "HDF5", "NIfTI", "DICOM"])
def test_a_dataset_can_be_sent_to_a_spawned_worker(tmp_path, kind):
    if kind == "fastMRI":
        write_fastmri(tmp_path / "a.h5")
    values = write_ct(tmp_path, kind)
    if kind == "HDF5":
        write_array(tmp_path / "a.h5", values[0], None, True)
    dataset = ReconDataModule(tmp_path).train_dataloader().dataset
    assert torch.equal(pickle.loads(pickle.dumps(dataset))[0, 1].image, dataset[0, 1].image)


@pytest.fixture
def machine(monkeypatch):
    def pretend(cores, method="fork", main="train.py", shared=2**36, tasks=None):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores), raising=False)
        monkeypatch.setattr(multiprocessing, "get_start_method", lambda allow_none: method)
        monkeypatch.setitem(sys.modules, "__main__", SimpleNamespace(__file__=main))
        monkeypatch.setattr(workers.shutil, "disk_usage", lambda _: SimpleNamespace(total=shared))
        monkeypatch.setattr(workers, "_container_cores", lambda: None)
        monkeypatch.setenv("SLURM_CPUS_PER_TASK", str(cores))
        monkeypatch.setenv("SLURM_NTASKS", str(tasks or 1))

    return pretend


@pytest.mark.parametrize(
    ("settings", "ranks", "expected"),
    [
        ({"cores": 2}, 1, 1),
        ({"cores": 2}, 4, 0),
        ({"cores": 16}, 4, 3),
        ({"cores": 128}, 1, 8),
        ({"cores": 6, "tasks": 4}, 4, 5),
        ({"cores": 16, "shared": 2**26}, 1, 0),
        ({"cores": 4, "method": "spawn"}, 1, 0),
        ({"cores": 4, "method": "forkserver", "main": "bin/lightning-recon"}, 1, 3),
        ({"cores": 4, "method": "spawn", "main": "lightning_recon/__main__.py"}, 1, 3),
    ],
)
def test_default_workers_fit_the_machine(machine, settings, ranks, expected):
    machine(**settings)
    assert workers.default_workers([], ranks) == expected


def test_what_cannot_be_pickled_gets_no_spawned_workers(machine):
    machine(4, "spawn", "bin/lightning-recon")
    assert workers.default_workers([lambda: 0], 1) == 0


@pytest.mark.parametrize("size", [1, 2, 10])
def test_the_quick_blur_and_margin_match_the_libraries(size):
    images = torch.stack([phantom(40, 0), phantom(40, 1)])[..., 5:]
    expected = gaussian_blur(images, [2 * size + 1] * 2, [1.3])
    assert torch.allclose(smoothing.gaussian_blur(images, 1.3, size), expected, atol=1e-6)
    body = images[0] > images[0].mean()
    cut = augment._cut_out(torch.ones_like(images), body, size)
    assert np.array_equal(cut[1], ndimage.binary_dilation(body.numpy(), iterations=size))
