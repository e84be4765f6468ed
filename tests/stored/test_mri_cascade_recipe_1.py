"""An MRI cascade that the first release trained keeps its data step and its 12 stages."""

from pathlib import Path

import numpy as np
import pytest

import lightning_recon as lr
from lightning_recon.cli import main
from lightning_recon.modules import CascadeModule
from lightning_recon.pretrained.weights import Weights

STORED = Path(__file__).with_name("mri-cascade-recipe-1")
RESUME = [
    "fit",
    f"--config={STORED / 'config.yaml'}",
    f"--ckpt_path={STORED / 'last.ckpt'}",
    "--trainer.max_steps=13",
]


@pytest.mark.parametrize("name", ["weights.safetensors", "last.ckpt"])
def test_weights_give_the_image_that_they_gave(name):
    stored = np.load(STORED / "expected.npz")
    scan = lr.Scan(stored["kspace"], lr.CartesianFourier(stored["mask"]))
    image = lr.reconstruct(scan, "cascade", weights=STORED / name).image.numpy()
    by_network = np.linalg.norm(stored["image"] - scan.operator.adjoint(scan.data).numpy())
    assert np.linalg.norm(image - stored["image"]) < 0.03 * by_network  # Some processors use bfloat16.


def test_the_checkpoint_resumes_with_its_recipe_and_stages(cli):
    cli(*RESUME)
    for name in ("last.ckpt", "weights.safetensors"):
        header = Weights.read(next(Path().rglob(name))).header
        assert (header["config"]["recipe"], header["config"]["stages"], header["training"]["steps"]) == (
            1,
            12,
            13,
        )


def test_python_loads_it_likewise_and_new_runs_take_the_new_defaults():
    old, new = (
        CascadeModule.load_from_checkpoint(STORED / "last.ckpt", weights_only=True),
        CascadeModule("mri"),
    )
    assert [(one.network.config["recipe"], one.stages) for one in (old, new)] == [(1, 12), (2, 10)]


def test_another_number_of_stages_is_refused(cli, capsys):
    assert main([*RESUME, "--model.stages=5"]) == 2
    assert "config.yaml" in capsys.readouterr().err
