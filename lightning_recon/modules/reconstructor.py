"""The frozen module that runs a method over whole volumes."""

import csv
import logging
import math
import signal
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule

from lightning_recon import metrics
from lightning_recon.datamodules.volume import Case
from lightning_recon.errors import InputError, PoorFit
from lightning_recon.io.atomic import atomic
from lightning_recon.io.scoring import Scorer
from lightning_recon.io.writers import require_format, require_output, write_images
from lightning_recon.methods.fit.verdict import log_fit
from lightning_recon.methods.run import Run, run
from lightning_recon.methods.table import make_method
from lightning_recon.modules.fit_table import Row, append_row, fit_row, read_rows, write_rows
from lightning_recon.modules.runtime import require_precision
from lightning_recon.networks.function import DenoisingFunction
from lightning_recon.networks.own import NetworkChoice
from lightning_recon.physics.fit import Fit
from lightning_recon.physics.scan import Reconstruction, Scan
from lightning_recon.preparation.notes import log_notes
from lightning_recon.pretrained.library import Library
from lightning_recon.signals import exit_terminated, on_sigterm

log = logging.getLogger(__name__)


class Reconstructor(LightningModule):
    """`predict` writes one file a volume, and its verdict in `fit.csv`. `test` also scores each in `metrics.csv`.

    Args:
        method: a name that `lightning-recon methods` lists.
        settings: overrides of the method's defaults and estimates.
        weights: a training checkpoint, a weights file, or a folder of runs, from which the newest that
            fits is taken. By default the shipped weights. In Python also a denoiser `f(images, sigma)`.
        output_dir: where the files go.
        extension: the files' format, such as .nii.gz, .h5 or .npy.
        overwrite: replace files that exist. Otherwise `predict` skips their volumes, and `test` keeps them.
        network: your own network's class, as package.module.Class, if `weights` were trained with one.
        strict: raise `PoorFit` if a fit is poor, once all files are written. The command then exits with status 3.
    """

    def __init__(
        self,
        method: str = "auto",
        settings: dict[str, Any] | None = None,
        weights: str | Path | DenoisingFunction | None = None,
        output_dir: str | Path = "outputs",
        extension: str = ".h5",
        overwrite: bool = False,
        network: NetworkChoice | None = None,
        strict: bool = False,
    ) -> None:
        super().__init__()
        self.method, self.library = make_method(method, settings), Library(weights, network)
        self.output_dir, self.extension = Path(output_dir), "." + extension.lstrip(".")
        self.overwrite, self.strict = overwrite, strict
        require_format(self.output_dir / f"NAME{self.extension}")
        self.volume_scores: dict[str, dict[str, float]] = {}
        self.failures: dict[str, str] = {}
        self._fit_table = self.output_dir / "fit.csv"
        self._fit_rows: dict[str, Row] = {}
        self._earlier_rows: dict[str, Row] = {}
        self._poor: dict[str, str] = {}

    def forward(self, scan: Scan) -> Reconstruction:
        result = run(self.method, scan.to(self.device), self.library)
        if self.strict and result.fit is not None and result.fit.level == "poor":
            raise PoorFit(str(result.fit))
        return result

    def setup(self, stage: str) -> None:
        require_precision(self.trainer)

    def on_predict_start(self) -> None:
        self.volume_scores, self.failures = {}, {}
        self._fit_rows, self._earlier_rows, self._poor = {}, read_rows(self._fit_table), {}
        on_sigterm(self._terminate)

    def _terminate(self) -> None:
        """Pass SIGTERM on to the other ranks and exit, without the broadcast of Lightning's own handler."""
        if (launcher := self.trainer.strategy.launcher) is not None:
            launcher.kill(signal.SIGTERM)
        exit_terminated()

    on_test_start = on_predict_start

    def predict_step(self, batch: list[Case]) -> bool:
        """Whether the volume's file now exists."""
        for case in batch:
            self._attempt(case, self._predict)
        return not any(case.volume.name in self.failures for case in batch)

    def test_step(self, batch: list[Case]) -> None:
        for case in batch:
            self._attempt(case, self._test)

    def _attempt(self, case: Case, work: Callable[[Case, Path, bool], None]) -> None:
        """A bad volume is reported, and does not stop the others."""
        path = self.output_dir / f"{case.volume.name}{self.extension}"
        try:
            inputs = [one for one in case.volume.paths if one not in path.parents]
            require_output(path, overwrite=True, inputs=inputs + self.method.inputs)
            kept = path.exists() and not self.overwrite
            if kept:
                log.warning("%s exists and is kept; pass --model.overwrite=true to make it again", path)
            work(case, path, kept)
        except InputError as error:
            self.failures[case.volume.name] = str(error)

    def _predict(self, case: Case, path: Path, kept: bool) -> None:
        name = case.volume.name
        if not kept:
            job = Run(self.method, case.scans(), self.library, self.device)
            write_images(path, job.output())
            log_notes(job.scans.first, f"{name}: ")
            self._report_fit(name, job.fit)
            self._record_fit(name, job.fit)
        elif (row := self._record_fit(name, None))["level"] == "poor":
            self._poor[name] = row["message"]
            log.warning("%s: Warning: the kept file has a poor fit: %s", name, row["message"])

    def _report_fit(self, name: str, fit: Fit) -> None:
        log_fit(fit, f"{name}: ")
        if fit.level == "poor":
            self._poor[name] = fit.message

    def _record_fit(self, name: str, fit: Fit | None) -> Row:
        """Return the table's row on a volume's file. `fit` is `None` for a kept file, whose earlier row stands."""
        file = name + self.extension
        row = self._fit_rows[file] = fit_row(name, file, fit)
        if fit is not None:
            append_row(self._fit_table, row)
        elif file in self._earlier_rows:
            row = self._fit_rows[file] = self._earlier_rows[file]
        return row

    def _test(self, case: Case, path: Path, kept: bool) -> None:
        job = Run(self.method, case.scans(), self.library, self.device)
        scorer = Scorer(case.reference(), job.scans.image_shape)
        output = job.output(
            lambda _, scan, solution: scorer.add(scan.frame.show(solution.image).numpy(force=True))
        )
        if kept:
            deque(output.pages, maxlen=0)
        else:
            write_images(path, output)
        self.volume_scores[case.volume.name] = scorer.scores()
        self._report_fit(case.volume.name, job.fit)
        self._record_fit(case.volume.name, None if kept else job.fit)

    def _from_all_ranks(self, by_volume: dict[str, Any]) -> dict[str, Any]:
        shares = [by_volume] * self.trainer.world_size
        if len(shares) > 1:
            torch.distributed.all_gather_object(shares, by_volume)
        return {name: value for share in shares for name, value in share.items()}

    def on_predict_end(self) -> None:
        rows, poor = self._from_all_ranks(self._fit_rows), self._from_all_ranks(self._poor)
        failures = self._from_all_ranks(self.failures)
        if rows and self.trainer.is_global_zero:
            write_rows(self._fit_table, read_rows(self._fit_table) | rows)
            log.info("per-volume fits are in %s", self._fit_table)
        if self.trainer.world_size > 1:  # A rank that raises may end the others, so the table comes first.
            self.trainer.strategy.barrier()
        for name, message in failures.items() if len(failures) > 1 else ():
            log.error("%s: %s", name, message)
        if len(failures) == 1:
            raise InputError("{}: {}".format(*failures.popitem()))
        if failures:
            raise InputError(f"{len(failures)} volumes failed, as listed above; mend them and run again")
        if poor and self.strict:
            raise PoorFit(
                f"Warning: poor fit in {len(poor)} of {len(rows)} volumes: {', '.join(sorted(poor))}"
            )

    on_test_end = on_predict_end

    def on_test_epoch_end(self) -> None:
        self.volume_scores = self._from_all_ranks(self.volume_scores)
        if not self.volume_scores:
            return
        rows = [{"volume": name, **row} for name, row in sorted(self.volume_scores.items())]
        for name in metrics.NAMES:
            total = math.fsum(row[name] for row in self.volume_scores.values())
            self.log(f"test/{name}", total / len(rows), sync_dist=True, reduce_fx="max")
        if self.trainer.is_global_zero:
            with atomic(self.output_dir / "metrics.csv") as draft, draft.open("w", newline="") as file:
                table = csv.DictWriter(file, ["volume", *metrics.NAMES])
                table.writeheader()
                table.writerows(rows)
            log.info("per-volume scores are in %s", self.output_dir / "metrics.csv")
