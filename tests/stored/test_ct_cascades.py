"""CT cascades of each released layout give the images that they gave, resume, and can be fine-tuned."""

from pathlib import Path

import numpy as np
import pytest

import lightning_recon as lr
from lightning_recon.pretrained.weights import Weights
from tests.stored.make_ct_cascade import SCANS, beam


@pytest.fixture(params=[1, 3])
def stored(request):
    return Path(__file__).with_name(f"ct-cascade-recipe-{request.param}")


@pytest.mark.parametrize("kind", SCANS)
def test_weights_give_the_image_that_they_gave(stored, kind):
    arrays, step = np.load(stored / "expected.npz"), SCANS[kind][0] // 40
    scan = lr.Scan(arrays[kind], beam(*SCANS[kind]))
    image = lr.reconstruct(scan, "cascade", weights=stored / "weights.safetensors").image.numpy()
    expected = arrays[f"{kind}_image"]
    assert np.linalg.norm(image[::step, ::step] - expected) < 0.004 * np.linalg.norm(expected)


def test_the_checkpoint_resumes_in_its_own_layout(stored, cli):
    cli(
        "fit",
        f"--config={stored / 'config.yaml'}",
        f"--ckpt_path={stored / 'last.ckpt'}",
        "--trainer.max_steps=7",
    )
    before, after = (
        Weights.read(stored / "last.ckpt"),
        Weights.read(next(Path().rglob("weights.safetensors"))),
    )
    assert after.header["config"] == {"recipe": 1} | before.header["config"]
    assert after.header["training"]["steps"] == 7
    assert set(after.tensors) == set(before.tensors)
