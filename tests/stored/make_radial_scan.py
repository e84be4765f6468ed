"""Writes a radial scan file whose frames have their own spokes: python -m tests.stored.make_radial_scan NEW_FILE"""

import sys

import torch

import lightning_recon as lr
from tests.objects import coil_maps, phantom
from tests.shots import golden_spokes

if __name__ == "__main__":
    paths = golden_spokes(10, 20).reshape(2, 5, 20, 2)
    operators = [lr.NonCartesianFourier(16, path) for path in paths]
    data = torch.stack(
        [one(phantom(16, seed) * coil_maps((16, 16), 2)) for seed, one in enumerate(operators)]
    )
    lr.save(lr.Scan(data, operators[0], coils=True, trajectories=paths), sys.argv[1])
