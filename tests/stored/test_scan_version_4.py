"""Stored PET and SPECT scans keep their meaning."""

from pathlib import Path

import h5py
import pytest

import lightning_recon as lr
from tests.objects import error
from tests.stored.make_emission_scans import MAPS, TRUTH

pytestmark = pytest.mark.parametrize("name", ["scan-pet.h5", "scan-spect.h5"])
STORED = Path(__file__).parent / "scan-version-4"


def test_each_slice_keeps_its_attenuation_and_the_scanner(name):
    for scan, attenuation, truth in zip(lr.load(STORED / name).slices(), MAPS, TRUTH, strict=True):
        assert error(scan.operator.emission_attenuation(), attenuation) < 1e-6
        assert error(scan.operator(truth), scan.data) < 0.01  # The noise of some 30,000 counts a bin.


def test_an_emission_scan_gets_version_4(name, tmp_path):
    lr.save(lr.load(STORED / name), tmp_path / name)
    with h5py.File(tmp_path / name) as file:
        assert file.attrs["version"] == 4
