"""How the `ct-cascade-recipe-*` folders were written: the first by the first release. Run it in an empty folder."""

import shutil
from pathlib import Path

import numpy as np

import lightning_recon as lr
from lightning_recon.cli import main
from lightning_recon.physics.phantoms import random_phantom

FIT = (
    "fit --config cascade --data.modality=ct --data.val_slices=1 --data.num_workers=0 --data.sampling={views:12} "
    "--model.widths=[4,4] --model.stages=3 --model.mode=end-to-end --model.optimizer=adam --model.learning_rate=0.01 "
    "--trainer.max_steps=6"
)
SCANS = {"sparse": (40, 12, 180), "dense": (40, 40, 180), "wedge": (200, 12, 100)}
"""The side, the views and their arc."""


def beam(side, views, arc):
    return lr.ParallelBeam(side, np.deg2rad(np.arange(views) * arc / views))


if __name__ == "__main__":
    assert main([word.replace(":", ": ") for word in FIT.split()]) == 0
    for name in ("last.ckpt", "weights.safetensors", "config.yaml"):
        shutil.copy(Path("checkpoints/cascade/version_0") / name, name)
    shutil.rmtree("checkpoints")
    rng, stored = np.random.default_rng(0), {}
    for name, geometry in SCANS.items():
        clean = beam(*geometry)(random_phantom(geometry[0], rng)).numpy()
        stored[name] = clean + rng.normal(0, 0.01 * clean.mean(), clean.shape).astype(np.float32)
        result = lr.reconstruct(
            lr.Scan(stored[name], beam(*geometry)), "cascade", weights="weights.safetensors"
        )
        stored[f"{name}_image"] = result.image.numpy()[:: geometry[0] // 40, :: geometry[0] // 40]
    np.savez("expected.npz", **stored)
