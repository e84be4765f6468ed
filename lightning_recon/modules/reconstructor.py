"""The frozen module that runs a method over whole volumes."""

import csv
import logging
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule

from lightning_recon import metrics
from lightning_recon.datamodules.volume import Case
from lightning_recon.io.atomic import atomic, require_writable
from lightning_recon.io.images import score_against
from lightning_recon.io.writers import require_format, save
from lightning_recon.methods.run import run
from lightning_recon.methods.table import make_method
from lightning_recon.physics.scan import Reconstruction, Scan
from lightning_recon.pretrained.library import Library

log = logging.getLogger(__name__)


class Reconstructor(LightningModule):
    """`predict` writes one file a volume. `test` does too, and scores each in `metrics.csv`.

    Args:
        method: a name that `lightning-recon methods` lists.
        settings: overrides of the method's defaults and estimates.
        weights: a training checkpoint, a weights file, or a folder of runs, from which the newest that
            fits is taken. By default the shipped weights.
        output_dir: where the files go.
        extension: the files' format, such as .nii.gz, .h5 or .npy.
        overwrite: replace files that exist. Otherwise `predict` skips their volumes, and `test` keeps them.
    """

    def __init__(
        self,
        method: str = "auto",
        settings: dict[str, Any] | None = None,
        weights: str | Path | None = None,
        output_dir: str | Path = "outputs",
        extension: str = ".h5",
        overwrite: bool = False,
    ) -> None:
        super().__init__()
        self.method, self.library = make_method(method, settings), Library(weights)
        self.output_dir, self.extension = Path(output_dir), "." + extension.lstrip(".")
        self.overwrite = overwrite
        require_format(self.output_dir / f"NAME{self.extension}")
        self.volume_scores: dict[str, dict[str, float]] = {}

    def forward(self, scan: Scan) -> Reconstruction:
        return run(self.method, scan.to(self.device), self.library)

    def predict_step(self, case: Case) -> Path:
        path = self._output(case)
        if path.exists() and not self.overwrite:
            log.warning("%s exists, so it is skipped; pass --model.overwrite=true to make it again", path)
        else:
            save(self(case.scan()), path, overwrite=True)
        return path

    def on_test_start(self) -> None:
        self.volume_scores = {}

    def test_step(self, case: Case) -> None:
        path, result = self._output(case), self(case.scan())
        if path.exists() and not self.overwrite:
            log.warning("%s exists and is kept; pass --model.overwrite=true to store the scored image", path)
        else:
            save(result, path, overwrite=True)
        self.volume_scores[case.volume.name] = score_against(result.image.numpy(force=True), case.reference())

    def on_test_epoch_end(self) -> None:
        if self.trainer.world_size > 1:
            # Merging by name also drops the volumes that the distributed sampler repeats.
            shares: list[Any] = [None] * self.trainer.world_size
            torch.distributed.all_gather_object(shares, self.volume_scores)
            self.volume_scores = {name: row for share in shares for name, row in share.items()}
        rows = [{"volume": name, **row} for name, row in sorted(self.volume_scores.items())]
        for name in metrics.NAMES:
            self.log(
                f"test/{name}",
                sum(row[name] for row in self.volume_scores.values()) / len(rows),
                sync_dist=True,
            )
        if self.trainer.is_global_zero:
            with atomic(self.output_dir / "metrics.csv") as draft, draft.open("w", newline="") as file:
                table = csv.DictWriter(file, ["volume", *metrics.NAMES])
                table.writeheader()
                table.writerows(rows)
            log.info("per-volume scores are in %s", self.output_dir / "metrics.csv")

    def _output(self, case: Case) -> Path:
        path = self.output_dir / f"{case.volume.name}{self.extension}"
        require_writable(path, overwrite=True, inputs=case.volume.paths)
        return path
