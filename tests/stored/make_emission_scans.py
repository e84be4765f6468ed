"""Writes a PET and a SPECT scan file with a map for each slice: python -m tests.stored.make_emission_scans DIR"""

import sys
from pathlib import Path

import numpy as np
import torch

import lightning_recon as lr
from tests.objects import half_turn

TRUTH = torch.from_numpy(np.load(Path(__file__).parent / "version-1" / "truth.npy"))
MAPS = 0.01 * TRUTH.flip(0)

if __name__ == "__main__":
    for name, scanner in {
        "pet": lr.Pet(16, half_turn(20), 24, 8, 10, 11, sensitivity=900),
        "spect": lr.Spect(16, 2 * half_turn(20), 24, 8, 10, 11, sensitivity=900, radius=120, blur=(6, 0.1)),
    }.items():
        means = torch.stack(
            [scanner.with_attenuation(one)(image) for one, image in zip(MAPS, TRUTH, strict=True)]
        )
        counts = np.random.default_rng(0).poisson(means.relu())
        lr.save(lr.Scan(counts, scanner, attenuation_maps=MAPS), Path(sys.argv[1]) / f"scan-{name}.h5")
