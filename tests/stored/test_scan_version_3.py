"""A stored cone-beam scan keeps its meaning."""

from pathlib import Path

import h5py
import numpy as np
import torch

import lightning_recon as lr
from tests.objects import error
from tests.stored.make_cone_scan import RIG

STORED = Path(__file__).parent / "scan-version-3" / "scan-cone.h5"


def test_the_geometry_weights_and_frame_are_kept():
    scan = lr.load(STORED)
    volume = scan.frame.show(scan.operator.fbp(scan.data))
    assert volume.shape == (16, 20, 20)
    assert error(volume, torch.from_numpy(RIG.volume())) < 0.2
    assert torch.allclose(scan.weights, torch.exp(-scan.data))
    assert np.array_equal(scan.frame.affine.diagonal(), [-0.5, -0.5, 0.5, 1])
    assert np.isclose(np.rad2deg(scan.operator.arguments()["tilt"]), 2)


def test_a_cone_scan_gets_version_3(tmp_path):
    lr.save(lr.load(STORED), tmp_path / "scan.h5")
    with h5py.File(tmp_path / "scan.h5") as file:
        assert file.attrs["version"] == 3
