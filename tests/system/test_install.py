"""The wheel, unpacked read-only and run from another folder."""

import shutil
import zipfile

import numpy as np
import pytest

import lightning_recon as lr
from tests.objects import error, half_turn, phantom
from tests.processes import ROOT, python

BUILD = "from setuptools import build_meta; build_meta.build_wheel('dist')"
RUN = """
import sys, lightning_recon
from lightning_recon.cli import main
assert lightning_recon.__file__.startswith(sys.argv[1]), lightning_recon.__file__
for line in sys.argv[2:]:
    assert main(line.split()) == 0
"""


def listing(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    for name in ("lightning_recon", "configs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    wanted = listing(source / "lightning_recon") | {f"configs/{name}" for name in listing(source / "configs")}
    python("-c", BUILD, cwd=source)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(site)
    assert listing(site / "lightning_recon") == wanted
    # Permissions do not stop root. A file in the cache folder's place stops everyone.
    for module in site.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    return site


def test_the_commands_run_from_a_read_only_install(site, tmp_path):
    np.save(tmp_path / "sinogram.npy", lr.ParallelBeam(48, half_turn(30), 70)(phantom(48)))
    before = listing(site)
    commands = (
        "demo",
        "reconstruct sinogram.npy --angles 0:180 --size 48 -o image.npy",
        "fit --config configs/train/transform.yaml --trainer.max_steps=1 --data.val_slices=1",
    )
    printed = python(
        "-c", RUN, site, *commands, cwd=tmp_path, PYTHONPATH=site, XDG_CACHE_HOME=tmp_path / "cache"
    )
    assert "dB by auto" in printed
    assert {"ct.png", "ct.html", "mri.png", "mri.html"} == listing(tmp_path / "outputs/demo")
    assert error(np.load(tmp_path / "image.npy"), phantom(48)) < 0.15
    assert any(tmp_path.glob("checkpoints/transform/*/weights.safetensors"))
    assert listing(site) == before
