"""A radial scan file opens with each frame's own trajectory."""

from pathlib import Path

import numpy as np
import torch

import lightning_recon as lr
from tests.objects import coil_maps, error
from tests.shots import fourier_sum, golden_spokes

STORED = Path(__file__).parent / "scan-version-3" / "scan-radial.h5"
TRUTH = np.load(Path(__file__).parent / "version-1" / "truth.npy")


def test_each_frame_keeps_its_spokes():
    paths = golden_spokes(10, 20).reshape(2, 5, 20, 2)
    for frame, path, truth in zip(lr.load(STORED).slices(), paths, TRUTH, strict=True):
        images = coil_maps((16, 16), 2) * torch.from_numpy(truth)
        assert frame.coils
        assert error(frame.data, fourier_sum(images, path)) < 1e-5
        assert error(frame.operator(images), frame.data) < 1e-5
    assert error(lr.load(STORED, slices="1:").operator.trajectory, paths[1]) < 1e-9
