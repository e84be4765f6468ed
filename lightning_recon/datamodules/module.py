"""The DataModules. They differ only in which volumes they find."""

import logging
import sys
from collections.abc import Callable
from dataclasses import fields
from fnmatch import fnmatch
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, cast

import torch
from lightning import LightningDataModule
from torch.utils.data import ConcatDataset, DataLoader

from lightning_recon.datamodules import aapm
from lightning_recon.datamodules.folders import find_volumes
from lightning_recon.datamodules.samples import sample_volumes
from lightning_recon.datamodules.sampling import Sampling, Samplings
from lightning_recon.datamodules.slices import Example, SliceDataset
from lightning_recon.datamodules.splits import Slices, describe_split, split
from lightning_recon.datamodules.volume import Case, Volume
from lightning_recon.datamodules.workers import RandomDraws, default_workers
from lightning_recon.errors import InputError, require_choice, require_positive
from lightning_recon.io.mri.fastmri import FastMriFile
from lightning_recon.io.stack import Stack
from lightning_recon.preparation.hints import Hints
from lightning_recon.signals import leave_sigterm_to_parent

log = logging.getLogger(__name__)


class ReconDataModule(LightningDataModule):
    """Any supported data, with the layout recognised from the files.

    Args:
        root: a folder or file of AAPM, fastMRI, DICOM, NIfTI, NumPy or scan files. Without it, the
            built-in samples.
        modality: by default from the files. Images that do not say are CT if in HU, else MRI if NIfTI.
        sampling: how measurements are simulated, or a list of ways to mix.
        measurements: for `predict` on bare sinograms or k-space, the keywords of `load`, such as {angles:
            "0:180"}.
        dose: which AAPM series are measured. The reference is always the full dose.
        repeat: how many times more often to train on volumes whose names match, such as {"abdomen*": 3}.
        batch_size: slices in a training step.
        epoch_size: slices in a training epoch.
        val_fraction: the share of patients held out, unless `root` has train and val folders.
        val_slices: at most this many of the held-out slices are validated, evenly spread.
        held_out_only: `test` and `predict` take only the patients that `fit` holds out.
        num_workers: processes that load and simulate, for each device. By default one for each of its cores but one,
            up to 8.
        seed: for the split and for all measurements outside training.
        train_on: what `fit` and `validate` take from fastMRI files. `kspace` is their own, with its coils.
            `images` simulates one coil from their cropped images, and gives a root sum of squares a made-up phase.
    """

    def __init__(
        self,
        root: str | Path | None = None,
        modality: Literal["ct", "mri"] | None = None,
        sampling: Samplings = Sampling(),  # noqa: B008 (frozen)
        measurements: dict[str, Any] | None = None,
        dose: Literal["full", "quarter"] = "full",
        repeat: dict[str, int] | None = None,
        batch_size: int = 4,
        epoch_size: int = 2000,
        val_fraction: float = 0.1,
        val_slices: int = 16,
        held_out_only: bool = False,
        num_workers: int | None = None,
        seed: int = 0,
        train_on: Literal["kspace", "images"] = "kspace",
    ) -> None:
        super().__init__()
        for name, size in (
            ("batch_size", batch_size),
            ("epoch_size", epoch_size),
            ("val_slices", val_slices),
        ):
            require_positive(name, size)
        if not 0 <= val_fraction < 1:
            raise InputError(f"val_fraction is {val_fraction}; give a share from 0 to below 1")
        require_choice("train_on", train_on, ("kspace", "images"))
        if num_workers is not None and num_workers < 0:
            raise InputError(f"num_workers is {num_workers}; give 0 or more, or null for the default")
        for name in measurements or {}:
            require_choice("key of measurements", name, [field.name for field in fields(Hints)])
        self.measurements = None if measurements is None else Hints(**measurements)
        self.root = None if root is None else Path(root)
        self._modality, self.repeat = modality, repeat or {}
        self.sampling, self.dose, self.seed, self.train_on = sampling, dose, seed, train_on
        self.batch_size, self.epoch_size, self.num_workers = batch_size, epoch_size, num_workers
        self.val_fraction, self.val_slices, self.held_out_only = val_fraction, val_slices, held_out_only
        self._split_is_shown = False

    def _under(self, root: Path) -> list[Volume]:
        """Return the volumes under a folder, whose bare arrays are measurements if `measurements` is set."""
        hints = self.measurements
        return find_volumes(root, hints is not None, hints is not None and hints.cone is not None)

    def _find(self) -> list[Volume]:
        if self.root is None:
            log.warning("no data given: using the built-in sample slices and random phantoms")
            return sample_volumes(self._modality or "ct")
        volumes = self._under(self.root)
        known = [aapm.identify(volume) for volume in volumes if not volume.fault]
        return aapm.at_dose(volumes, self.dose) if known and all(known) else volumes

    @cached_property
    def volumes(self) -> list[Volume]:
        return self._find()

    @cached_property
    def modality(self) -> str:
        found = {volume.modality for volume in self.volumes if volume.modality}
        self._require_one_modality(found)
        if self._modality or found:
            return self._modality or found.pop()
        images = next((volume.images for volume in self.volumes if volume.images is not None), None)
        guess = "mri" if images is not None and _looks_like_mri(images) else "ct"
        if images is not None and not images.hounsfield:
            log.warning("taking %s as %s; set --data.modality if it is not", self.root, guess.upper())
        return guess

    def _require_one_modality(self, found: set[str]) -> None:
        """Refuse data whose modalities differ from each other, or from the `modality` setting."""
        if len(found | ({self._modality} if self._modality else set())) > 1:
            raise InputError(f"{self.root} and the settings mix CT and MRI; give data of one modality")

    def _training_seed(self) -> tuple[int, int]:
        """Return the seed and the current step, so that a resumed run does not see the first run's examples again."""
        return self.seed, self.trainer.global_step if self.trainer else 0

    def _show_split(self, describe: Callable[[], list[str]]) -> None:
        """Print the lines that `describe` returns, once a run and on the first rank only."""
        if not self._split_is_shown and (self.trainer is None or self.trainer.is_global_zero):
            self._split_is_shown = True
            text, encoding = "\n".join(describe()), getattr(sys.stdout, "encoding", None) or "utf-8"
            # File names may hold bytes that the terminal cannot encode.
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)

    @cached_property
    def _split(self) -> tuple[Slices, Slices]:
        return split(self.volumes, self.val_fraction, self.seed)

    def train_dataloader(self) -> DataLoader:
        slices = self._split[0]
        self._show_split(lambda: describe_split(self.volumes, *self._split))
        for pattern, times in self.repeat.items():
            matching = [one for one in self._split[0] if fnmatch(one[0].name.rpartition("/")[2], pattern)]
            slices = slices + matching * (times - 1)
        dataset = self._dataset(slices, self._training_seed(), self.epoch_size)
        dataset.prepare = self._preparer()
        return self._loader(dataset, self.batch_size, sampler=RandomDraws(self.epoch_size))

    def val_dataloader(self) -> DataLoader:
        slices = self._split[1]
        spread = slices[:: -(-len(slices) // self.val_slices)]
        return self._loader(self._evened(self._dataset(spread, (self.seed,))), 1)

    def test_dataloader(self) -> DataLoader:
        volumes = [volume for volume in self._unseen() if volume.images is not None or volume.fault]
        if not volumes:
            raise InputError(f"{self.root} holds no reference images to score against; use `predict`")
        return self._cases(volumes)

    def predict_dataloader(self) -> DataLoader:
        return self._cases(self._unseen())

    def _dataset(self, slices: Slices, seed: tuple[int, ...], length: int | None = None) -> SliceDataset:
        return SliceDataset(slices, self.modality, self.sampling, seed, length, self.train_on == "kspace")

    def _preparer(self) -> Callable[[Example], Any] | None:
        """Return the module's `preparer()`, unless a subclass has its own training step, which expects examples."""
        module = self.trainer.lightning_module if self.trainer else None
        for kind in type(module).__mro__:
            if "preparer" in vars(kind):
                return cast(Any, module).preparer()
            if "training_step" in vars(kind):
                break
        return None

    def _unseen(self) -> list[Volume]:
        """Return the volumes for `test` and `predict`."""
        if self.held_out_only:
            return list(dict.fromkeys(volume for volume, _ in self._split[1]))
        return [volume for volume in self.volumes if volume.part != "train"] or self.volumes

    def _evened(self, items: Any) -> Any:
        """Return the items padded with `None` to as many for each rank, or a distributed sampler would repeat some."""
        spare = -len(items) % (self.trainer.world_size if self.trainer else 1)
        return ConcatDataset([items, [None] * spare]) if spare else items  # type: ignore[list-item]

    def _loader(
        self, dataset: Any, batch_size: int, parallel: bool = True, sampler: RandomDraws | None = None
    ) -> DataLoader:
        workers = self.num_workers if parallel else 0
        if workers is None:
            workers = default_workers(dataset, self.trainer.num_devices if self.trainer else 1)
        return DataLoader(
            dataset,
            batch_size=batch_size,
            sampler=sampler,
            collate_fn=_without_padding,
            num_workers=workers,
            worker_init_fn=leave_sigterm_to_parent,
            persistent_workers=workers > 0,
            pin_memory=parallel
            and self.trainer is not None
            and self.trainer.strategy.root_device.type == "cuda",
            # How often a loader draws from torch's own generator would depend on whether it has workers.
            generator=torch.Generator().manual_seed(torch.initial_seed()),
        )

    def _cases(self, volumes: list[Volume]) -> DataLoader:
        """Return a loader of whole volumes, one a batch, for `test` and `predict`."""
        cases = [
            Case(volume, self.modality, self.sampling, self.seed, self.measurements or Hints())
            for volume in volumes
        ]
        return self._loader(self._evened(cases), 1, parallel=False)

    def _folder(self) -> list[Volume]:
        """Return the volumes under `root`, which must be set."""
        if self.root is None:
            raise InputError(f"{type(self).__name__} needs a root folder; set --data.root")
        return self._under(self.root)


def _without_padding(items: list[Any]) -> list[Any]:
    """Collate a batch as a list, without the `None` items that `_evened` adds."""
    return [item for item in items if item is not None]


def _looks_like_mri(images: Stack) -> bool:
    return not images.hounsfield and (images.kind == "NIfTI" or images[0].dtype.kind == "c")


class AAPMDataModule(ReconDataModule):
    """The AAPM low-dose CT challenge's DICOM files, in any folder layout, split by patient."""

    def _find(self) -> list[Volume]:
        return aapm.at_dose(self._folder(), self.dose)


class FastMRIDataModule(ReconDataModule):
    """fastMRI volumes. In `test` and `predict`, a volume's mask is its own or is seeded by its file name."""

    def _find(self) -> list[Volume]:
        volumes = [
            volume for volume in self._folder() if isinstance(volume.source, FastMriFile) or volume.fault
        ]
        if not volumes:
            raise InputError(f"{self.root} holds no fastMRI file; check the data path")
        return volumes


class ImageFolderDataModule(ReconDataModule):
    """NIfTI, DICOM, .npy and .npz volumes. A top-level file or folder is a patient."""

    def _find(self) -> list[Volume]:
        return self._folder()


class SampleDataModule(ReconDataModule):
    """The real slices that come with the dependencies, and random phantoms."""

    def _find(self) -> list[Volume]:
        return sample_volumes(self._modality or "ct")
