"""How `mri-cascade-recipe-1/` was written, by the first release. Run it with that release, in an empty folder."""

import shutil
from pathlib import Path

import numpy as np
import torch

import lightning_recon as lr
from lightning_recon.cli import main
from lightning_recon.physics.phantoms import random_phantom

FIT = (
    "fit --config cascade --data.modality=mri --data.val_slices=1 --model.widths=[4,4] --model.patch_size=16 "
    "--model.pool_size=2 --model.optimizer=adam --model.learning_rate=0.004 --trainer.max_steps=12"
)

if __name__ == "__main__":
    assert main(FIT.split()) == 0
    for name in ("last.ckpt", "weights.safetensors", "config.yaml"):
        shutil.copy(Path("checkpoints/cascade/version_0") / name, name)
    shutil.rmtree("checkpoints")
    rng = np.random.default_rng(0)
    mask = np.tile((rng.random(40) < 0.3) | (abs(np.arange(40) - 20) < 4), (40, 1))
    operator = lr.CartesianFourier(mask)
    image = random_phantom(40, rng) * torch.exp(2j * torch.linspace(-1, 1, 40))
    scan = lr.Scan(operator(image + 0.01 * torch.from_numpy(rng.standard_normal((40, 40))).float()), operator)
    result = lr.reconstruct(scan, "cascade", weights="weights.safetensors")
    np.savez("expected.npz", kspace=scan.data.numpy(), mask=mask, image=result.image.numpy())
