"""Writes weights of a user's own network: python -m tests.stored.make_own_weights NEW_FOLDER"""

import sys
from pathlib import Path

import numpy as np
import torch

from lightning_recon.networks.adapters import adapt
from lightning_recon.networks.own import OwnModule
from lightning_recon.pretrained.weights import Weights
from tests.objects import phantom

NETWORK = "fastmri.models.Unet"
ROLES = ("denoiser", "unet", "completion")


def run_network(network, role):
    image = phantom(20)[None]
    return network(image, *{"denoiser": [0.1], "unet": [], "completion": [image.mT.clamp(0, 1)]}[role])


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    folder.mkdir()
    torch.manual_seed(0)
    for role in ROLES:
        own = OwnModule.build(NETWORK, {"in_chans": 1, "out_chans": 1, "chans": 2, "num_pool_layers": 1})
        network = adapt(own, role, "ct").eval().requires_grad_(False)
        (folder / f"{role}.safetensors").write_bytes(Weights.of(network, role, "ct", {}).to_bytes())
        expected[role] = run_network(network, role).numpy()
    np.savez(folder / "expected.npz", **expected)
