"""Writes a scan file with a calibration scan and a noise scan: python -m tests.stored.make_calibrated_scan NEW_FILE"""

import sys

import torch

import lightning_recon as lr
from tests.objects import coil_maps, phantom

if __name__ == "__main__":
    truth = torch.stack([phantom(16, seed) for seed in (0, 1)])
    kspace = lr.Sense(torch.ones(16, 16), coil_maps((16, 16), 2))(truth)
    columns = torch.arange(16).expand(16, 16)
    scan = lr.Scan(
        kspace,
        lr.CartesianFourier(columns % 2 == 0),
        coils=True,
        calibration=kspace * ((columns >= 4) & (columns < 12)),
        coil_noise=1e-6 * torch.tensor([[1, 0.5j], [-0.5j, 2]]),
    )
    lr.save(scan, sys.argv[1])
