"""Scans without references, for self-supervised training."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from lightning_recon.datamodules.folders import require_readable
from lightning_recon.datamodules.module import ReconDataModule
from lightning_recon.datamodules.partition import Partition
from lightning_recon.datamodules.sampling import Sampling, Samplings, draw
from lightning_recon.datamodules.strips import strip, with_sampled_columns
from lightning_recon.datamodules.volume import Case, Volume
from lightning_recon.datamodules.workers import RandomDraws
from lightning_recon.errors import InputError, require_positive
from lightning_recon.io.extensions import ANY_HDF5, MATLAB, NUMPY, extension
from lightning_recon.methods.needs import CT_RAYS, KSPACE
from lightning_recon.methods.problem import Problem
from lightning_recon.physics.devices import with_tensors
from lightning_recon.physics.mri.coils import CoilModel
from lightning_recon.physics.scan import Scan, modality_of
from lightning_recon.physics.simulation import MriProtocol
from lightning_recon.physics.stream import ScanStream
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.loading import open_scans
from lightning_recon.preparation.notes import log_notes

log = logging.getLogger(__name__)
_SLICES_PER_VALIDATED = 4
"""With fewer slices than this for each validated one, the kept measurements of those are trained on too."""


@dataclass(eq=False)
class SplitSlice:
    """One slice's measurements, or those of a strip of it, split in two.

    Attributes:
        whole: the slice's problem.
        part: the strip's, or `whole` again.
        partition: of `part`.
        seed: for whatever else is random about this example.
    """

    whole: Problem
    part: Problem
    partition: Partition
    seed: int

    def to(self, device: torch.device, non_blocking: bool = False) -> Self:
        """Return the example on a device. Sampling masks stay on the CPU, where the operators read them."""
        if torch.device(device).type == "cpu":
            return self
        return with_tensors(self, lambda one: one if one.dtype == torch.bool else one.to(device))


class _RandomSplits(Dataset[SplitSlice]):
    def __init__(self, problems: list[Problem], rows: int, seed: tuple[int, ...]) -> None:
        self.problems, self.rows, self.seed = problems, rows, seed

    def __getitem__(self, key: tuple[int, int]) -> SplitSlice:
        rng = np.random.default_rng([*self.seed, *key])
        whole = self.problems[rng.integers(len(self.problems))]
        part = strip(whole, self.rows, rng.triangular(0, 0.5, 1))
        partition = Partition.draw(part, rng)
        assert partition is not None
        return SplitSlice(whole, part, partition, int(rng.integers(2**31)))


class MeasurementDataModule(ReconDataModule):
    """Parallel-beam or fan-beam sinograms, or k-space, in any format that `reconstruct` reads. No reference is used.

    Some measurements of a few slices are held out for validation, and are never trained on.

    Args:
        root: a folder or file of scans. Its test folders are left out.
        modality: by default from the files.
        sampling: how images and fully sampled k-space are measured. That happens once.
        measurements: for bare sinograms or k-space, the keywords of `load`, such as {angles: "0:180"}.
        batch_size: slices in a training step.
        epoch_size: slices between two validations.
        val_slices: at most this many slices are validated, evenly spread.
        most_slices: at most this many are used, evenly spread. They are held in memory.
        strip_rows: Cartesian MRI trains on strips of this many image rows.
        seed: for the held-out measurements, and for `sampling`.
    """

    def __init__(
        self,
        root: str | Path | None = None,
        modality: Literal["ct", "mri"] | None = None,
        sampling: Samplings = Sampling(),  # noqa: B008 (frozen)
        measurements: dict[str, Any] | None = None,
        batch_size: int = 1,
        epoch_size: int = 100,
        val_slices: int = 6,
        most_slices: int = 128,
        strip_rows: int = 32,
        seed: int = 0,
    ) -> None:
        sizes: dict[str, Any] = {"batch_size": batch_size, "epoch_size": epoch_size, "val_slices": val_slices}
        super().__init__(root, modality, sampling, measurements, seed=seed, **sizes)
        require_positive("most_slices", most_slices)
        require_positive("strip_rows", strip_rows)
        self.most_slices, self.strip_rows = most_slices, strip_rows

    @cached_property
    def modality(self) -> str:
        found = {modality_of(stream.header.operator) for _, stream in self._streams}
        self._require_one_modality(found)
        # The command line asks for the modality first. Loading here refuses unusable scans before a run is written.
        _ = self._parts
        return found.pop()

    def train_dataloader(self) -> DataLoader:
        training, validation = self._parts
        self._show_split(
            lambda: [f"slices to train on: {len(training)}; with held-out measurements: {len(validation)}"]
        )
        dataset = _RandomSplits(training, self.strip_rows, self._training_seed())
        return self._loader(dataset, self.batch_size, parallel=False, sampler=RandomDraws(self.epoch_size))

    def val_dataloader(self) -> DataLoader:
        return self._loader(self._evened(self._parts[1]), 1, parallel=False)

    @cached_property
    def _streams(self) -> list[tuple[Volume, ScanStream]]:
        """Each volume outside the test folders, with its scans. Images are measured as `sampling` says."""
        volumes = require_readable([_as_scan_if_possible(one) for one in self.volumes if one.part != "test"])
        if not volumes:
            raise InputError(f"{self.root} holds only test folders; give the folder of scans to train on")
        if images := sum(volume.images is not None for volume in volumes):
            log.warning(
                "%d of the volumes have references: measuring them once, as --data.sampling says", images
            )
        # Only images need to be told their modality.
        modality = ReconDataModule.modality.func(self) if images else ""  # type: ignore[attr-defined]
        streams = []
        for volume in volumes:
            stream = Case(volume, modality, self.sampling, self.seed, self.measurements or Hints()).scans()
            if stream.cone or (CT_RAYS.lack(stream.first.operator) and KSPACE.lack(stream.first.operator)):
                raise InputError(
                    f"{volume.name} is not a parallel beam, a fan beam or k-space, which are what the cascade "
                    "reconstructs; move it out of the folder"
                )
            streams.append((volume, stream))
        return streams

    def _scans(self) -> Iterator[Scan]:
        """Yield the slices to use."""
        chosen, first = _evenly_spread(sum(len(stream) for _, stream in self._streams), self.most_slices), 0
        for _, stream in self._streams:
            wanted = {number - first for number in chosen if 0 <= number - first < len(stream)}
            first += len(stream)
            if wanted:
                log_notes(stream.first)
                numbered = zip(range(max(wanted) + 1), stream.slices(), strict=False)
                yield from (scan for number, scan in numbered if number in wanted and scan.data.any())

    def _problem(self, scan: Scan, number: int) -> Problem:
        """Return a slice's problem with one set of coil maps. Fully sampled k-space is undersampled first."""
        if scan.operator.kspace_mask() is not None and scan.operator.is_complete:
            protocol = draw(self.sampling, "mri", np.random.default_rng([self.seed, number]), measured=True)
            if isinstance(protocol, MriProtocol):  # `auto` needs no network for a full scan.
                (scan,) = protocol.undersample([scan], (self.seed, number))
        return with_sampled_columns(Problem.of(CoilModel.of(scan).sense_scan(scan) if scan.coils else scan))

    @cached_property
    def _parts(self) -> tuple[list[Problem], list[SplitSlice]]:
        """Return the problems to train on, and the validation examples."""
        rng = np.random.default_rng(self.seed)
        problems = [self._problem(scan, number) for number, scan in enumerate(self._scans())]
        problems = [problem for problem in problems if Partition.can_split(problem)]
        chosen, training, validation = _evenly_spread(len(problems), self.val_slices), [], []
        for number, problem in enumerate(problems):
            if number not in chosen:
                training.append(problem)
            elif partition := Partition.draw(problem, rng):
                validation.append(SplitSlice(problem, problem, partition, number))
                if len(problems) < _SLICES_PER_VALIDATED * len(chosen) and Partition.can_split(
                    partition.kept
                ):
                    training.append(partition.kept)
        if not training:
            raise InputError(
                f"the slices of {self.root} are empty, or have too few views, shots or lines to hold some out; "
                "give scans with more"
            )
        return training, validation


def _as_scan_if_possible(volume: Volume) -> Volume:
    """Return a bare array as measurements if `reconstruct` reads it without flags, as it does k-space."""
    path = volume.paths[0]
    is_doubtful = volume.fault is not None or (volume.source is None and volume.modality != "ct")
    if not is_doubtful or extension(path) not in (*NUMPY, *ANY_HDF5, MATLAB, ".cfl"):
        return volume
    try:
        open_scans(path)
    except InputError:
        return volume
    return replace(volume, modality=None, images=None, source=path, fault=None)


def _evenly_spread(count: int, most: int) -> set[int]:
    """Return at most `most` of the numbers below `count`, evenly spread."""
    taken = min(count, most)
    return {(2 * number + 1) * count // (2 * taken) for number in range(taken)}
