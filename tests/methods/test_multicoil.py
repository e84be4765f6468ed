import json
from argparse import Namespace
from pathlib import Path

import fastmri.evaluate
import nibabel
import numpy as np
import pytest
import torch
from sigpy.mri.app import EspiritCalib

import lightning_recon as lr
from lightning_recon.methods.table import METHODS
from lightning_recon.physics.mri.coils import compress
from lightning_recon.physics.mri.espirit import espirit
from lightning_recon.physics.mri.fourier import to_kspace
from tests.objects import coil_maps, error, phantom, small_scan, write_fastmri

IMAGE = phantom(64)[3:-4]
MAPS = coil_maps(IMAGE.shape)
KSPACE = to_kspace(MAPS * IMAGE)
# The baseline, those that need more than a slice, and those that ship no weights.
ELSEWHERE = ("zero-filled", "piccs", "lowrank-sparse", "online-dictionary", "unrolled", "automap")


def test_espirit_finds_the_planted_maps_as_sigpy_does():
    ours = espirit(KSPACE, torch.ones(IMAGE.shape, dtype=torch.bool), 0.0)[0]
    theirs = torch.from_numpy(EspiritCalib(KSPACE.numpy(), show_pbar=False).run())
    for other in (MAPS, theirs):
        assert (ours.conj() * other).sum(dim=0).abs()[IMAGE > 0.5].min() > 0.99


def test_compression_keeps_what_few_coils_span():
    mixed = torch.einsum("ab,bhw->ahw", torch.randn(20, 6, dtype=torch.complex64), KSPACE)
    assert error(compress(mixed, 6).norm(dim=0), mixed.norm(dim=0)) < 1e-4


def test_sense_with_known_maps_is_exact():
    sense = lr.Sense((torch.arange(64) % 2 == 0).expand(IMAGE.shape), MAPS)
    assert error(lr.reconstruct(lr.Scan(sense(IMAGE), sense), "sense", {"weight": 1e-6}).image, IMAGE) < 1e-2


@pytest.mark.parametrize(
    "name",
    [name for name, kind in METHODS.items() if "mri" in kind.operators.modalities and name not in ELSEWHERE],
)
def test_every_method_beats_zero_filling(name):
    scan = small_scan("coils", IMAGE)
    shorter = {"dip": 50, "pbdw": 8, "pano": 8, "strollr": 8}.get(name)
    image = lr.reconstruct(scan, name, shorter and {"iterations": shorter}).image.abs()
    baseline = lr.reconstruct(scan, "zero-filled").image.abs()
    assert error(image, IMAGE) < 0.9 * error(baseline, IMAGE)


def test_no_calibration_lines_is_a_clear_error():
    mask = (torch.arange(64) % 2 == 0).expand(IMAGE.shape)
    with pytest.raises(lr.InputError, match="fully sampled centre"):
        lr.reconstruct(lr.Scan(KSPACE * mask, lr.CartesianFourier(mask), coils=True), "sense")


def test_fastmri_in_and_out_and_scored_as_fastmri_does(cli):
    target = write_fastmri(Path("val/a.h5"), coils=4)
    cli("reconstruct", "val/a.h5", "-o", "full.nii")
    assert error(nibabel.load("full.nii").get_fdata().T, target) < 1e-5
    assert nibabel.load("full.nii").header.get_zooms() == (0.75, 0.5, 3)
    cli("simulate", "val/a.h5", "-o", "scan.h5", "--acceleration=2")
    cli("reconstruct", "scan.h5", "-o", "submission/a.h5", "--method=sense")
    ours = json.loads(cli("evaluate", "submission/a.h5", "val/a.h5", "--json"))
    request = Namespace(
        target_path=Path("val"), predictions_path=Path("submission"), acquisition=None, acceleration=None
    )
    theirs = fastmri.evaluate.evaluate(request, "reconstruction_rss").means()
    assert [ours[name.lower()] for name in ("PSNR", "SSIM", "NMSE")] == pytest.approx(
        [theirs[name].item() for name in ("PSNR", "SSIM", "NMSE")], rel=1e-4
    )


@pytest.mark.parametrize("sizes", [(57, 64, 1, 6), (1, 57, 64, 6, 1)])
def test_bart_in_and_out(cli, sizes):
    Path("k.hdr").write_text(f"# Dimensions\n{' '.join(map(str, sizes))}\n# Command\nphantom\n")
    Path("k.cfl").write_bytes(KSPACE.permute(1, 2, 0).numpy().tobytes("F"))
    cli("reconstruct", "k.cfl", "-o", "image.cfl")
    assert Path("image.hdr").read_text().split()[2:5] == [str(size) for size in sizes[:3]]
    assert error(np.fromfile("image.cfl", np.complex64).reshape(64, 57).T, IMAGE) < 1e-5


def test_three_dimensional_bart_kspace_becomes_slices(tmp_path):
    volume = torch.stack([IMAGE, 2 * IMAGE, 3 * IMAGE])
    (tmp_path / "k.hdr").write_text("# Dimensions\n3 57 64\n")
    (tmp_path / "k.cfl").write_bytes(to_kspace(volume, (0, 1, 2)).numpy().tobytes("F"))
    assert error(lr.reconstruct(lr.load(tmp_path / "k.hdr"), "zero-filled").image, volume) < 1e-5


def test_bare_kspace_with_coils_last_and_a_mask_a_frame(cli):
    masks = torch.stack([torch.arange(64) % 2 == frame for frame in (0, 1)]) | (
        (torch.arange(64) - 32).abs() < 6
    )
    np.save("k.npy", (KSPACE * masks[:, None, None]).permute(0, 2, 3, 1))
    cli("reconstruct", "k.npy", "-o", "image.npy", "--axes=time,y,x,coil", "--method=sense")
    assert error(np.load("image.npy"), IMAGE.expand(2, -1, -1)) < 0.05
