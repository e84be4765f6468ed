"""Scan files with a calibration scan and a noise scan open whole, and only they have version 2."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import lightning_recon as lr
from tests.objects import coil_maps, error

STORED = Path(__file__).parent / "scan-version-2" / "scan-calibrated.h5"
TRUTH = torch.from_numpy(np.load(Path(__file__).parent / "version-1" / "truth.npy"))


def test_the_calibration_scan_and_the_noise_scan_are_kept():
    scan, kspace = lr.load(STORED), lr.Sense(torch.ones(16, 16), coil_maps((16, 16), 2))(TRUTH)
    assert error(scan.data[..., ::2], kspace[..., ::2]) < 1e-5
    assert error(scan.calibration, torch.nn.functional.pad(kspace[..., 4:12], (4, 4))) < 1e-5
    assert error(scan.coil_noise, 1e-6 * torch.tensor([[1, 0.5j], [-0.5j, 2]])) < 1e-6
    assert torch.equal(lr.load(STORED, slices="1:").calibration, scan.calibration[1:])


@pytest.mark.parametrize(
    ("dropped", "version"), [(["calibration"], 2), (["coil_noise"], 2), (["calibration", "coil_noise"], 1)]
)
def test_only_files_that_need_it_get_version_2(tmp_path, dropped, version):
    lr.save(replace(lr.load(STORED), **dict.fromkeys(dropped)), tmp_path / "scan.h5")
    with h5py.File(tmp_path / "scan.h5") as file:
        assert file.attrs["version"] == version
