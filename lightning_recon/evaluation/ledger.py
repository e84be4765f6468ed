"""A benchmark's stored results, which let it resume."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from lightning_recon.errors import InputError, reading, require_version
from lightning_recon.evaluation.suite import Trial
from lightning_recon.io.atomic import atomic
from lightning_recon.io.tables import read_table, write_table
from lightning_recon.metrics import NAMES

FORMAT_VERSION = 1
_KEY = ("cell", "method", "slice")
_SCORES = (*NAMES, "seconds")


class Ledger:
    """`results.csv` has a row a trial. `run.json` says what they were measured on."""

    def __init__(self, folder: Path, identity: dict[str, Any], restart: bool) -> None:
        self.folder, self.identity = folder, {"version": FORMAT_VERSION} | identity
        self.rows: dict[tuple[str, str, int], dict[str, float]] = {}
        if restart or not (folder / "results.csv").exists():
            return
        with reading(folder / "run.json", "a benchmark's record"):
            stored = json.loads((folder / "run.json").read_text())
            require_version(folder / "run.json", stored["version"], FORMAT_VERSION)
            if changed := [name for name in identity if stored.get(name) != identity[name]]:
                raise InputError(
                    f"{folder} holds results for other {changed[0]}; pass --overwrite or another folder"
                )
            columns, *lines = read_table(folder / "results.csv")
            for row in (dict(zip(columns, line, strict=True)) for line in lines if line):
                scores = {name: float(row[name]) for name in _SCORES if row[name]}
                self.rows[row["cell"], row["method"], int(row["slice"])] = scores

    def add(self, cell: str, index: int, trial: Trial, keep_image: bool) -> None:
        if keep_image and trial.image is not None:
            with atomic(self._image_path(cell, trial.method, index)) as draft:
                np.save(draft, np.abs(trial.image) if np.iscomplexobj(trial.image) else trial.image)
        self.rows[cell, trial.method, index] = trial.scores
        rows = (dict(zip(_KEY, key, strict=True)) | scores for key, scores in self.rows.items())
        write_table(self.folder / "results.csv", _KEY + _SCORES, rows)
        if len(self.rows) == 1:
            with atomic(self.folder / "run.json") as draft:
                draft.write_text(json.dumps(self.identity))

    def image(self, cell: str, method: str, index: int) -> np.ndarray | None:
        path = self._image_path(cell, method, index)
        return np.load(path) if path.exists() else None

    def _image_path(self, cell: str, method: str, index: int) -> Path:
        return self.folder / "images" / f"{cell}-{method}-{index}.npy"
