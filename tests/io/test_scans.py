from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
from fastmri.data import SliceDataset
from fastmri.data.subsample import RandomMaskFunc

import lightning_recon as lr
from lightning_recon.io.ct.angles import parse_angles
from lightning_recon.io.images.opening import open_images
from lightning_recon.io.mri.fastmri import FastMriFile
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol, MriProtocol
from lightning_recon.preparation.simulation import simulate, undersample_fastmri
from tests.objects import error, phantom, small_scan, write_fastmri


@pytest.mark.parametrize("kind", ["parallel", "fan", "poisson", "mri", "coils", "blur"])
def test_scan_file_keeps_everything(tmp_path, kind):
    scan = replace(small_scan(kind, phantom(32)), noise=0.5, frame=Frame(np.eye(4), 0.02, (20, 22)))
    lr.save(scan, tmp_path / "scan.h5")
    loaded = lr.load(tmp_path / "scan.h5")
    assert torch.equal(loaded.data, scan.data)
    assert torch.equal(loaded.operator(phantom(32)), scan.operator(phantom(32)))
    assert loaded.weights is scan.weights is None or torch.equal(loaded.weights, scan.weights)
    assert (loaded.noise, loaded.frame.water, loaded.frame.crop) == (0.5, 0.02, (20, 22))
    assert (loaded.coils, loaded.origin.keys()) == (scan.coils, scan.origin.keys())


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    lr.save(small_scan("mri", phantom(32)), tmp_path / "scan.h5")
    with h5py.File(tmp_path / "scan.h5", "r+") as file:
        file.attrs["version"] = 99
    with pytest.raises(lr.InputError, match=r"version 99.*upgrade"):
        lr.load(tmp_path / "scan.h5")


def test_fastmri_file_gives_its_target_and_leaves_out_the_padding(tmp_path):
    target = write_fastmri(tmp_path / "file1.h5")
    scan, attributes = lr.load(tmp_path / "file1.h5"), SliceDataset(tmp_path, "singlecoil")[0][3]
    assert error(lr.reconstruct(scan, "zero-filled").image.abs(), target) < 1e-5
    assert scan.operator.mask[0].nonzero().flatten().tolist() == list(
        range(attributes["padding_left"], attributes["padding_right"])
    )


def test_fastmri_mask_is_seeded_by_name_unless_the_file_has_one(tmp_path):
    write_fastmri(tmp_path / "file1.h5")
    expected = RandomMaskFunc([0.08], [4])((1, 52, 2), seed=tuple(map(ord, "file1.h5")))[0].flatten() > 0
    assert torch.equal(
        undersample_fastmri(FastMriFile(tmp_path / "file1.h5"), MriProtocol(4)).read().operator.mask[0, 3:49],
        expected[3:49],
    )
    write_fastmri(tmp_path / "file2.h5", mask=np.arange(52) % 5 == 4)
    scan = undersample_fastmri(FastMriFile(tmp_path / "file2.h5"), MriProtocol(4)).read()
    assert scan.operator.mask[0].nonzero().flatten().tolist() == list(range(4, 49, 5))
    assert scan.frame.crop == (40, 40)


def test_bare_kspace_in_any_axis_order(tmp_path):
    scan = small_scan("mri", torch.stack([phantom(32)[:28], torch.zeros(28, 32)]))
    np.save(tmp_path / "k.npy", scan.data.permute(2, 0, 1).numpy())
    loaded = lr.load(tmp_path / "k.npy", axes="x,slice,y")
    assert torch.equal(loaded.data, scan.data)
    assert torch.equal(loaded.operator.mask, scan.operator.mask)


@pytest.mark.parametrize(
    "content",
    [
        b"0\n22.5\n45\n",
        b"0,22.5,45",
        b"0 22.5 45\n",
        b"0;22,5;45",
        b"\xef\xbb\xbfangle\r\n0\r\n22,5\r\n\r\n4.5e1\r\n",
        "theta (deg)\n0\n22.5\n45".encode("utf-16"),
        b"# from the log\n0, 22.5, 45",
    ],
)
def test_angle_files_as_people_save_them(tmp_path, content):
    (tmp_path / "angles.txt").write_bytes(content)
    assert np.rad2deg(parse_angles(str(tmp_path / "angles.txt"), 3)) == pytest.approx([0, 22.5, 45])


@pytest.mark.parametrize("protocol", [CtProtocol(9, photons=1e4), MriProtocol(2, snr=30)])
def test_a_simulated_stream_reads_as_the_whole_volume_does(tmp_path, protocol):
    images = torch.stack([phantom(32), phantom(32, 1)])
    np.save(tmp_path / "a.npy", images)
    streamed = simulate(open_images(tmp_path / "a.npy"), protocol, 3).read()
    assert torch.equal(streamed.data, protocol.measure(images, Frame(), 3).data)
