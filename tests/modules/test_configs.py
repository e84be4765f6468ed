"""Every shipped config takes a step through the real command."""

from pathlib import Path

import pytest

from lightning_recon.networks.unrolled import PRESETS
from lightning_recon.pretrained.weights import Weights
from tests.objects import write_aapm, write_fastmri

CONFIGS = Path(__file__).parents[2] / "configs"
ONE_MODALITY = dict.fromkeys(("varnet", "admm-net", "bcd-net", "automap"), "mri") | dict.fromkeys(
    ("lista", "primal-dual", "wavresnet", "cyclegan"), "ct"
)
"""That of each one's paper."""
SMALLER = {name: ["--model.stages=2"] for name in PRESETS} | {
    "automap": ["--model.size=16", "--model.filters=4", "--data.batch_size=2"],
    "wavresnet": ["--model.patch_size=16", "--data.batch_size=1"],
    "cyclegan": ["--model.patch_size=16"],
}
CASES = [
    (path.stem, modality)
    for path in sorted(CONFIGS.glob("train/*.yaml"))
    for modality in ("ct", "mri")
    if not any(
        word in path.stem
        for word in {"ct": ["kspace", "mri"], "mri": ["coil", "low-dose", "sinogram", "-ct"]}[modality]
    )
    and ONE_MODALITY.get(path.stem, modality) == modality
]


def data(modality):
    if modality == "ct":
        return write_aapm(Path("data"), slices=1)
    for name in ("train/a", "val/b"):
        write_fastmri(Path(f"data/singlecoil_{name}.h5"))
    return "data"


@pytest.mark.parametrize(("name", "modality"), CASES)
def test_training_changes_the_network(cli, name, modality):
    cli(
        "fit",
        "--config",
        CONFIGS / f"train/{name}.yaml",
        f"--data.root={data(modality)}",
        "--trainer.max_steps=2",
        *SMALLER.get(name, ()),
    )
    (path,) = Path("checkpoints").rglob("weights.safetensors")
    weights = Weights.read(path)
    assert (weights.header["modality"], weights.header["training"]["steps"]) == (modality, 2)
    for key in (key for key in weights.tensors if key.endswith("weight")):
        is_switched_off = name == "cascade" and "reminders" in key  # Stagewise training has no memory.
        assert weights.tensors[key].any() != is_switched_off, key
    scores = weights.header["training"]["scores"]
    assert scores["val/error"] < 0 if name == "self-supervised" else scores["val/psnr"] > 5
    if name == "cyclegan":
        cli(
            "predict",
            "--config",
            CONFIGS / "predict/cyclegan.yaml",
            "--data.root=data",
            "--data.sampling.views=60",
        )
        assert len(list(Path("outputs").glob("L*_quarter_3.nii.gz"))) == 3


def test_low_dose_network_is_applied_to_the_quarter_dose(cli):
    root = f"--data.root={data('ct')}"
    cli("fit", "--config", CONFIGS / "train/unet-low-dose.yaml", root, "--trainer.max_steps=1")
    cli("predict", "--config", CONFIGS / "predict/unet-low-dose.yaml", root)
    assert len(list(Path("outputs").glob("L*_quarter_3.nii.gz"))) == 3


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        ("fit --config pnp-admm", "configs/train"),
        ("predict --config dncnn", "configs/predict"),
        ("fit --config dncnn.yaml", "train/dncnn"),
        ("fit --config dncnn --ckpt_path cut.ckpt", "cut.ckpt"),
        ("fit --config dncnn --ckpt_path weights.safetensors", "last.ckpt"),
        ("fit --config dncnn --trainer.devices=0", "--help"),
    ],
)
def test_mistaken_commands_get_one_line(refused, words, remedy):
    Path("cut.ckpt").write_bytes((CONFIGS.parent / "tests/stored/version-1/last.ckpt").read_bytes()[:900])
    root = data("ct")
    assert remedy in refused(*words.split(), "--data.root", root)
