"""Writes one small file of each stored format: python -m tests.stored.make NEW_FOLDER

Run it when a format gets a new version. The folders of earlier versions never change.
"""

import shutil
import sys
import tempfile
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import lightning_recon as lr
from lightning_recon.cli import main
from lightning_recon.networks.cascade import CascadeNet
from lightning_recon.networks.dncnn import DnCNN
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol, MriProtocol
from lightning_recon.pretrained.weights import Weights
from tests.objects import coil_maps, phantom

FIT = "fit --config=transform --model.transforms=2 --model.patch_size=3 --data.val_slices=1"
BENCHMARK = "benchmark mri --methods zero-filled -o benchmark --data"


def run_network(network, image):
    if isinstance(network, DnCNN):
        return network(image[None], 0.1)
    return network(image.expand(1, 5, -1, -1), torch.ones(1, 6))


def write(folder):
    truth = torch.stack([phantom(16, seed) for seed in (0, 1)])
    np.save(folder / "truth.npy", truth)
    frame, blur = Frame(np.diag([-0.5, -0.5, 2, 1]), 0.0192), lr.Blur((16, 16), np.ones((3, 3)) / 9, 2)
    dynamic = MriProtocol(2, "lines", dynamic=True).measure(truth, Frame(crop=(12, 14)), 0)
    sense = lr.Sense(dynamic.masks[0], coil_maps((16, 16), 2))
    scans = {
        "parallel": replace(CtProtocol(12).measure(truth, frame, 0), noise=0.25),
        "fan": CtProtocol(12, fan=(40, 20), photons=1e12).measure(truth, Frame(), 0),
        "dynamic": dynamic,
        "sense": lr.Scan(sense(truth), sense),
        "coils": lr.Scan(sense(truth), lr.CartesianFourier(sense.mask), coils=True),
        "blur": lr.Scan(blur(truth), blur),
    }
    for name, scan in scans.items():
        lr.save(scan, folder / f"scan-{name}.h5")
    expected = {}
    for name, method in (("parallel", "tv"), ("dynamic", "hankel")):
        result = lr.reconstruct(scans[name], method, {"iterations": 3})
        lr.save(result, folder / f"result-{method}.h5")
        expected[method] = result.image.numpy()
    torch.manual_seed(0)
    for role, network in (("denoiser", DnCNN(1, 3, 4, 2, False)), ("cascade", CascadeNet(1, (2, 3), 2))):
        for parameter in network.requires_grad_(False).parameters():
            parameter.normal_(std=0.3)
        (folder / f"{role}.safetensors").write_bytes(Weights.of(network, role, "ct", {}).to_bytes())
        expected[role] = run_network(network, truth[0]).numpy()
    np.savez(folder / "expected.npz", **expected)
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        assert main([*FIT.split(), "--trainer.max_steps=2"]) == 0
        assert main([*BENCHMARK.split(), str(folder / "truth.npy")]) == 0
        for pattern in ("last.ckpt", "config.yaml", "results.csv", "run.json"):
            shutil.copy(next(Path().rglob(pattern)), folder)


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    write(Path(sys.argv[1]).absolute())
