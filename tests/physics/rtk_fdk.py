"""A small scan, and RTK's FDK of it. Importing RTK takes half a minute, so its result is kept in a file.

`python -m tests.physics.rtk_fdk` writes that file, with itk-rtk 2.7.
"""

from pathlib import Path

import numpy as np
import torch

import lightning_recon as lr

STORED = Path(__file__).with_suffix(".npy")


def scan():
    """Random projections, on a detector so large that every voxel lands on it."""
    cone = lr.ConeBeam(
        (8, 10, 12),
        0.2 + np.arange(16) * np.pi / 8,
        (20, 26),
        15,
        6,
        0.8,
        0.5,
        center_row=9.1,
        center_slice=2.5,
    )
    return cone, torch.from_numpy(np.random.default_rng(0).random(cone.data_shape, np.float32))


if __name__ == "__main__":
    from benchmarks import rtk

    np.save(STORED, rtk.fdk(*scan())[0].numpy())
