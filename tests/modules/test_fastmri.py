"""Training on fastMRI's k-space, and scoring as the fastmri package does."""

import csv
from pathlib import Path

import fastmri
import h5py
import numpy as np
import pytest
from fastmri import evaluate
from fastmri.data import SliceDataset, subsample, transforms

from lightning_recon.cli import main
from lightning_recon.pretrained.weights import Weights
from tests.objects import coil_maps, phantom

HEADER = """<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>
<encodedSpace><matrixSize><x>{0}</x><y>{1}</y><z>1</z></matrixSize></encodedSpace>
<reconSpace><matrixSize><x>{2}</x><y>{2}</y><z>1</z></matrixSize></reconSpace>
<encodingLimits><kspace_encoding_step_1><minimum>0</minimum><maximum>{3}</maximum><center>{4}</center>
</kspace_encoding_step_1></encodingLimits></encoding></ismrmrdHeader>"""
MASKS = {"random": subsample.RandomMaskFunc, "equispaced": subsample.EquispacedMaskFractionFunc}


def write(path, kspace, side, padding=2):
    """Store `(slices, [coils,] H, W)` with padded columns, and a target that the fastmri package computes."""
    height, width = kspace.shape[-2:]
    kspace = kspace.astype(np.complex64)
    kspace[..., :padding] = kspace[..., width - padding :] = 0
    images = transforms.center_crop(
        fastmri.complex_abs(fastmri.ifft2c(transforms.to_tensor(kspace))), (side, side)
    )
    target = (fastmri.rss(images, 1) if kspace.ndim == 4 else images).numpy()
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file["ismrmrd_header"] = HEADER.format(
            height, width, side, width - 2 * padding - 1, width // 2 - padding
        )
        file["kspace"], file["reconstruction_rss" if kspace.ndim == 4 else "reconstruction_esc"] = (
            kspace,
            target,
        )
        file.attrs["max"] = target.max()


def noisy_kspace(coils, width):
    images = np.zeros((2, 80, width), np.complex64)
    images[:, 20:60, (width - 40) // 2 :][..., :40] = [phantom(40, n).numpy() for n in range(2)]
    images = images[:, None] * coil_maps((80, width), coils).numpy() if coils else images
    images = 1e-4 * (images + 0.01 * np.random.default_rng(0).standard_normal((*images.shape, 2)) @ [1, 1j])
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (-2, -1)), norm="ortho"), (-2, -1))


def assert_fastmris_scores(cli, path, challenge, mask, acceleration):
    sampling = f"--data.sampling={{mask: {mask}, acceleration: {acceleration}}}"
    cli("test", "--config=pnp-admm", "--model.method=zero-filled", f"--data.root={path.parent}", sampling)
    (row,) = csv.DictReader(Path("outputs/metrics.csv").read_text().splitlines())
    transform = transforms.UnetDataTransform(challenge, MASKS[mask]([0.32 / acceleration], [acceleration]))
    images, targets = [], []
    for kspace, stored, target, attributes, name, index in SliceDataset(path.parent, challenge):
        with pytest.MonkeyPatch.context() as patch:  # The transform would clip the image for its U-Net.
            patch.setattr(transforms, "normalize_instance", lambda image, eps: (image / 1e6, 0.0, 1e6))
            images.append(1e6 * transform(kspace, stored, target, attributes, name, index).image.numpy())
        targets.append(target)
    for name in ("nmse", "psnr", "ssim"):
        expected = np.ravel(getattr(evaluate, name)(np.stack(targets), np.stack(images)))[0]
        assert float(row[name]) == pytest.approx(expected, rel=1e-5), name


@pytest.mark.parametrize("acceleration", [4, 8])
@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize(("challenge", "coils", "width"), [("singlecoil", 0, 92), ("multicoil", 4, 75)])
def test_zero_filled_scores_as_in_fastmri(cli, challenge, coils, width, mask, acceleration):
    write(path := Path("data/file1000.h5"), noisy_kspace(coils, width), 40)
    assert_fastmris_scores(cli, path, challenge, mask, acceleration)


@pytest.mark.parametrize("acceleration", [4, 8])
@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("coils", [1, 4, 8])
def test_zero_filled_scores_as_in_fastmri_on_measured_scans(cli, shared, coils, mask, acceleration):
    write(path := Path("data/brain.h5"), np.load(shared / f"mri/kspace/brain_{coils}coil.npy")[None], 160)
    assert_fastmris_scores(cli, path, "multicoil" if coils > 1 else "singlecoil", mask, acceleration)


@pytest.fixture
def multicoil(tmp_path):
    """Files of differing coil counts and widths. One slice is blank."""
    for name, coils, width in (("train/a", 3, 60), ("train/b", 14, 67), ("val/c", 4, 64)):
        kspace = noisy_kspace(coils, width)
        kspace[0] *= name != "train/a"
        write(tmp_path / f"data/multicoil_{name}.h5", kspace, 40)
    return "--data.root=data", "--trainer.max_steps=2", "--data.batch_size=4", "--data.val_slices=1"


@pytest.mark.parametrize(
    "words",
    [
        "dncnn --model.patch_size=16",
        "unet --model.patch_size=32",
        "cascade --model.widths=[4,4] --model.stages=2 --model.patch_size=16",
        "cascade-mri --model.stages=2 --model.patch_size=16",
        "image-cgan",
        "transform --model.transforms=2",
        "kspace-cgan --data.train_on=images",
        "kspace-cgan",
        "kspace-enhancement-cgan",
    ],
)
def test_networks_train_on_multicoil_files(cli, multicoil, words):
    cli("fit", "--config", *words.split(), *multicoil)
    weights = Weights.read(next(Path("checkpoints").rglob("weights.safetensors")))
    assert all(tensor.isfinite().all() for tensor in weights.tensors.values())
    assert weights.header["training"]["scores"]["val/psnr"] > 10
    assert weights.header["config"].get("recipe") == (2 if "cascade" in words else None)


def test_the_cascade_trains_on_simulated_coils(cli, multicoil):
    sampling = "--data.sampling={coils: [2, 4], acceleration: 2, center_fraction: 0.3, partial_fourier: 0.8}"
    cli("fit", "--config=cascade-mri", "--model.stages=2", "--data.train_on=images", sampling, *multicoil)
    weights = Weights.read(next(Path("checkpoints").rglob("weights.safetensors")))
    assert weights.header["training"]["scores"]["val/psnr"] > 15


@pytest.mark.filterwarnings("ignore:.*fork", "ignore:This DataLoader will create")
def test_a_workers_refusal_comes_without_its_traceback(cli, capsys):
    for name in ("train/a", "val/b"):
        write(Path(f"data/{name}.h5"), noisy_kspace(0, 60) * (np.arange(60) % 2), 40)
    assert main(["fit", "--config=dncnn", "--data.root=data", "--data.num_workers=1"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: data/train/a.h5: slice")
