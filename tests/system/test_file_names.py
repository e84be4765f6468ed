"""Names that are formulas to a spreadsheet, or are not UTF-8."""

import csv
import os
import sys
from pathlib import Path

import numpy as np
import pytest

from lightning_recon.io.writers import IMAGE_FORMATS
from lightning_recon.pretrained.weights import Weights
from tests.objects import phantom

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
LATIN = os.fsdecode(b"caf\xe9")


def column(path, name):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return [row[name] for row in csv.DictReader(file)]


def test_tables_hold_names_as_text_and_a_rerun_finds_their_rows(cli):
    Path(LATIN).mkdir()
    for name in ("=1+1", "@a", LATIN):
        np.save(f"{LATIN}/{name}.npy", phantom(32))
    words = ("--config=pnp-admm", "--model.method=fbp", f"--data.root={LATIN}", "--data.modality=ct")
    cli("test", *words)
    written = Path("outputs/fit.csv").read_bytes()
    cli("predict", *words)
    assert Path("outputs/fit.csv").read_bytes() == written
    for table in ("metrics", "fit"):
        assert column(f"outputs/{table}.csv", "volume") == ["'=1+1", "'@a", r"caf\udce9"]
    assert Path(f"outputs/{LATIN}.h5").exists()


def test_every_command_takes_a_name_that_is_not_utf8(cli):
    np.save(f"{LATIN}.npy", phantom(32))
    cli("simulate", f"{LATIN}.npy", "--views=30", "-o", f"{LATIN}-scan.h5")
    report = ("--report", f"{LATIN}.html", "--reference", f"{LATIN}.npy")
    cli("reconstruct", f"{LATIN}-scan.h5", "--method=fbp", "-o", f"{LATIN}-result.h5", *report)
    cli("evaluate", f"{LATIN}-result.h5", f"{LATIN}.npy")
    for index, extension in enumerate(IMAGE_FORMATS):
        cli("convert", f"{LATIN}-result.h5", "-o", path := f"{LATIN}-{index}{extension}")
        if extension != ".png":
            assert "32" in cli("info", path)


def test_a_run_on_such_a_folder_resumes_from_its_config(cli, refused):
    Path(LATIN).mkdir()
    for name in ("a", LATIN):
        np.save(f"{LATIN}/{name}.npy", phantom(32))
    words = (f"--data.root={LATIN}", "--data.modality=ct", "--data.num_workers=0", "--data.batch_size=1")
    assert "not UTF-8" in refused("fit", "--config=dncnn", *words, f"--trainer.logger.save_dir={LATIN}")
    cli("fit", "--config=dncnn", *words, "--trainer.max_steps=1")
    (config,) = Path("checkpoints").rglob("config.yaml")
    cli("fit", f"--config={config}", "--ckpt_path=last", "--trainer.max_steps=2")
    newest = max(Path("checkpoints").rglob("weights.safetensors")).rename(f"{LATIN}.safetensors")
    assert Weights.read(newest).header["training"]["steps"] == 2
