"""The frozen module that runs a method over whole volumes."""

import logging
import math
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule

from lightning_recon import metrics
from lightning_recon.datamodules.volume import Case
from lightning_recon.errors import InputError, PoorFit, refusing_failed_allocation
from lightning_recon.io.scoring import Scorer
from lightning_recon.io.tables import write_table
from lightning_recon.io.writers import (
    require_format,
    require_output,
    require_uncertainty_output,
    write_images,
)
from lightning_recon.methods.fit.verdict import log_fit
from lightning_recon.methods.run import Progress, Run, Solver, run
from lightning_recon.methods.slabs import size_check, start_run
from lightning_recon.methods.table import make_method
from lightning_recon.methods.time_left import logging_time_left
from lightning_recon.methods.uncertainty.method import WithUncertainty, require_uncertainty
from lightning_recon.modules import sharing
from lightning_recon.modules.fit_table import Row, append_row, fit_row, read_rows, write_rows
from lightning_recon.modules.launch import require_matching_launch
from lightning_recon.modules.runtime import require_precision
from lightning_recon.modules.team import EndTogether, Team
from lightning_recon.networks.function import DenoisingFunction
from lightning_recon.networks.own import NetworkChoice
from lightning_recon.physics.fit import Fit
from lightning_recon.physics.scan import Reconstruction, Scan
from lightning_recon.physics.stream import ScanStream
from lightning_recon.preparation.notes import log_notes
from lightning_recon.pretrained.library import Library

log = logging.getLogger(__name__)
Work = Callable[[Case, Callable[[], Run], bool], None]
"""Takes a volume, what starts its run, and whether its file is kept."""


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
        uncertainty: also write the half-width of a 90% interval for each pixel, in `output_dir`/uncertainty.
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
        uncertainty: bool = False,
    ) -> None:
        super().__init__()
        self.method, self.library = make_method(method, settings), Library(weights, network)
        self.output_dir, self.extension = Path(output_dir), "." + extension.lstrip(".")
        self.overwrite, self.strict, self.uncertainty = overwrite, strict, uncertainty
        if uncertainty:
            require_uncertainty(self.method)
        require_format(self.output_dir / f"NAME{self.extension}")
        self.volume_scores: dict[str, dict[str, float]] = {}
        self.failures: dict[str, str] = {}
        self._fit_table = self.output_dir / "fit.csv"
        self._fit_rows: dict[str, Row] = {}
        self._earlier_rows: dict[str, Row] = {}
        self._poor: dict[str, str] = {}
        self._attempted: set[str] = set()
        self._shared: set[str] = set()
        self._ranks = EndTogether()

    def forward(self, scan: Scan) -> Reconstruction:
        result = run(self.method, scan.to(self.device), self.library, uncertainty=self.uncertainty)
        if self.strict and result.fit is not None and result.fit.level == "poor":
            raise PoorFit(str(result.fit))
        return result

    def setup(self, stage: str) -> None:
        require_precision(self.trainer)

        if self.trainer.num_devices * self.trainer.num_nodes > 1:
            require_matching_launch(self.trainer)

    def configure_callbacks(self) -> Callback:
        return self._ranks

    def on_predict_start(self) -> None:
        self._start(self.trainer.predict_dataloaders, self.trainer.limit_predict_batches, self._predict)

    def on_test_start(self) -> None:
        self._start(self.trainer.test_dataloaders, self.trainer.limit_test_batches, self._test)

    def _start(self, loader: Any, limit: float, work: Work) -> None:
        """Reset the records of an earlier run, form the team of ranks, and do the volumes that they share."""
        self.volume_scores, self.failures, self._attempted, self._shared = {}, {}, set(), set()
        self._fit_rows, self._earlier_rows, self._poor = {}, read_rows(self._fit_table), {}
        self._ranks.team = Team(self.trainer)
        # A limit on the batches is a wish to leave volumes out. The number 1, unlike 1.0, means one batch.
        self._due = _cases_in(loader) if isinstance(limit, float) and limit == 1 else {}
        if self._team.size > 1 and sharing.takes_slices_alone(self.method.resolve(self.library)):
            self._share_long_volumes(work)

    @property
    def _team(self) -> Team:
        assert self._ranks.team is not None
        return self._ranks.team

    def _share_long_volumes(self, work: Work) -> None:
        """Reconstruct the long volumes on all ranks together, before each rank goes on to its own."""
        team, method, names = self._team, self.method.resolve(self.library), []
        if self.uncertainty:
            method = WithUncertainty(method)
        if team.rank == sharing.WRITER:
            left = [
                case.volume
                for name, case in self._due.items()
                if self.trainer.testing or not self._is_kept(name)
            ]
            names = sharing.long_volumes(left, team.size)
        names = team.gather(names)[sharing.WRITER]
        for name in names:
            if (scans := sharing.open_together(team, self._due[name], len(names))) is None:
                continue
            if team.rank == sharing.WRITER:
                log.info("%s: %d devices share its %d slices", name, team.size, len(scans))
                with sharing.leading(team, method, self.library) as solver:
                    self._attempt(self._due[name], work, scans, solver)
            else:
                sharing.follow(team, method, self.library, scans, self.device)
            self._shared.add(name)
            self.failures = self._from_all_ranks(self.failures)

    def predict_step(self, batch: list[Case]) -> bool:
        """Whether the volume's file now exists."""
        for case in batch:
            self._attempt(case, self._predict)
        return not any(case.volume.name in self.failures for case in batch)

    def test_step(self, batch: list[Case]) -> None:
        for case in batch:
            self._attempt(case, self._test)

    def _path(self, name: str) -> Path:
        return self.output_dir / f"{name}{self.extension}"

    def _uncertainty_path(self, name: str) -> Path | None:
        return self.output_dir / "uncertainty" / f"{name}{self.extension}" if self.uncertainty else None

    def _is_kept(self, name: str) -> bool:
        return self._path(name).exists() and not self.overwrite

    def _attempt(
        self, case: Case, work: Work, scans: ScanStream | None = None, solver: Solver | None = None
    ) -> None:
        """Do `work` on one volume. Bad input is recorded in `failures`, and does not stop the other volumes.

        A volume that the ranks share comes with its `scans` and `solver`.
        """
        name, path = case.volume.name, self._path(case.volume.name)
        if name in self._shared:
            return
        self._attempted.add(name)
        try:
            inputs = [one for one in case.volume.paths if one not in path.parents]
            require_output(path, overwrite=True, inputs=inputs + self.method.inputs)
            if (beside := self._uncertainty_path(name)) is not None:
                require_uncertainty_output(beside, path, True, inputs + self.method.inputs)
                if self._is_kept(name) and not beside.exists():
                    raise InputError(
                        f"{path} exists without its uncertainty; remove it, or pass --model.overwrite=true"
                    )
            if kept := self._is_kept(name):
                log.warning("%s exists and is kept; pass --model.overwrite=true to make it again", path)
            with refusing_failed_allocation(), logging_time_left(f"{name}, slices") as progress:
                work(case, lambda: self._start_run(case, scans, solver, progress), kept)
        except InputError as error:
            self.failures[name] = str(error)

    def _start_run(
        self, case: Case, scans: ScanStream | None, solver: Solver | None, progress: Progress
    ) -> Run:
        scans = scans or case.scans(size_check(self.method, self.library, self.device))
        return start_run(self.method, scans, self.library, self.device, progress, solver, self.uncertainty)

    def _predict(self, case: Case, start: Callable[[], Run], kept: bool) -> None:
        name = case.volume.name
        if not kept:
            job = start()
            write_images(self._path(name), job.output(), self._uncertainty_path(name))
            log_notes(job.scans.header, f"{name}: ")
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

    def _test(self, case: Case, start: Callable[[], Run], kept: bool) -> None:
        job = start()
        scorer = Scorer(case.reference(), job.scans.image_shape)
        output = job.output(
            lambda _, scan, solution: scorer.add(scan.frame.show(solution.image).numpy(force=True))
        )
        if kept:
            deque(output.pages, maxlen=0)
        else:
            write_images(self._path(case.volume.name), output, self._uncertainty_path(case.volume.name))
        self.volume_scores[case.volume.name] = scorer.scores()
        self._report_fit(case.volume.name, job.fit)
        self._record_fit(case.volume.name, None if kept else job.fit)

    def _from_all_ranks(self, by_volume: dict[str, Any]) -> dict[str, Any]:
        return {name: value for share in self._team.gather(by_volume) for name, value in share.items()}

    def _without_output(self) -> list[str]:
        """Return the volumes that no rank took, or whose file the first rank cannot see."""
        attempted = set().union(*self._team.gather(self._attempted))
        names = sorted(attempted | set(self._due)) if self.trainer.is_global_zero else []
        return self._team.gather(
            [one for one in names if one not in attempted or not self._path(one).exists()]
        )[0]

    def on_predict_end(self) -> None:
        """Wait for all ranks, write the table of fits, and raise for failed, missing or poor volumes."""
        self._team.finish()
        rows, poor = self._from_all_ranks(self._fit_rows), self._from_all_ranks(self._poor)
        failures = self._from_all_ranks(self.failures)
        if rows and self.trainer.is_global_zero:
            write_rows(self._fit_table, read_rows(self._fit_table) | rows)
            log.info("per-volume fits are in %s", self._fit_table)
        missing = self._without_output()  # It waits for the table too: a rank that raises may end the others.
        if len(failures) == 1:
            raise InputError("{}: {}".format(*failures.popitem()))
        if failures:
            for name, message in failures.items():
                log.error("%s: %s", name, message)
            raise InputError(f"{len(failures)} volumes failed, as listed above; mend them and run again")
        if missing:
            raise InputError(
                f"{len(missing)} volume(s) have no output in {self.output_dir}, such as {missing[0]}; check that each "
                "device has a process and that all nodes share that folder, and run again"
            )
        if poor and self.strict:
            raise PoorFit(
                f"Warning: poor fit in {len(poor)} of {len(rows)} volumes: {', '.join(sorted(poor))}"
            )

    on_test_end = on_predict_end

    def on_test_epoch_end(self) -> None:
        self._team.finish()
        self.volume_scores = self._from_all_ranks(self.volume_scores)
        if not self.volume_scores:
            return
        rows = [{"volume": name, **row} for name, row in sorted(self.volume_scores.items())]
        for name in metrics.NAMES:
            total = math.fsum(row[name] for row in self.volume_scores.values())
            self.log(f"test/{name}", total / len(rows), sync_dist=True, reduce_fx="max")
        if self.trainer.is_global_zero:
            write_table(self.output_dir / "metrics.csv", ["volume", *metrics.NAMES], rows)
            log.info("per-volume scores are in %s", self.output_dir / "metrics.csv")


def _cases_in(loader: Any) -> dict[str, Case]:
    """Return the volumes of all ranks by name, or none if the loader cannot list them."""
    dataset: Any = getattr(loader, "dataset", None)
    items = [dataset[index] for index in range(len(dataset))] if hasattr(dataset, "__len__") else []
    return {item.volume.name: item for item in items if isinstance(item, Case)}
