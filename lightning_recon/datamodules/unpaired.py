"""Low-dose and routine-dose CT slices that need not show the same patients."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch.utils.data import Dataset

from lightning_recon.datamodules import aapm
from lightning_recon.datamodules.folders import require_readable
from lightning_recon.datamodules.module import ReconDataModule
from lightning_recon.datamodules.slices import Example, SliceDataset
from lightning_recon.datamodules.splits import Slices, split
from lightning_recon.datamodules.volume import Volume
from lightning_recon.errors import InputError
from lightning_recon.io.stack import Stack

_DOSE_FOLDER = re.compile(r"(?:(low|quarter)|routine|full|normal)(?:[-_ ]?dose)?", re.IGNORECASE)


class _TwoDoses(Dataset[Any]):
    """Examples whose `image` is a routine-dose slice, and whose `low_dose` is another slice, drawn independently.

    Slices are not blurred or rescaled as in other training, because that would change their noise.
    """

    def __init__(self, low: Dataset[Example], routine: SliceDataset, length: int) -> None:
        self.low, self.routine, self.length = low, routine, length
        self.prepare: Callable[[Example], Any] | None = None

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, key: int | tuple[int, int]) -> Any:
        index, seed = key if isinstance(key, tuple) else (key, int(torch.randint(2**31, ())))
        rng = np.random.default_rng([*self.routine.seed, index, seed])
        low, routine = (one[int(rng.integers(len(cast(Any, one))))] for one in (self.low, self.routine))
        noisy = low.image if low.low_dose is None else low.low_dose
        example = replace(routine, low_dose=noisy, seed=int(rng.integers(2**31)))
        return example if self.prepare is None else self.prepare(example)


class _SimulatedDose(SliceDataset):
    """Each slice with the FBP of its simulated scan as `low_dose`."""

    def __getitem__(self, key: int | tuple[int, int]) -> Example:
        example = super().__getitem__(key)
        scan = example.scan()
        return replace(example, low_dose=scan.operator.direct(scan.data))


class UnpairedDoseDataModule(ReconDataModule):
    """CT images at two doses for `CycleGanModule`: AAPM's series, or any images in folders `low` and `routine`.

    Low-dose patients are held out, and their routine-dose images with them. Where AAPM has a held-out series'
    full-dose twin, validation scores against it. Without `root`, `sampling` simulates the samples' low dose.
    """

    def setup(self, stage: str) -> None:
        if self.trainer and getattr(self.trainer.lightning_module, "role", None) != "cyclegan":
            raise InputError("unpaired images train only CycleGanModule; use ReconDataModule for this model")

    @cached_property
    def _doses(self) -> tuple[list[Volume], list[Volume]]:
        """The low-dose volumes and the routine-dose ones."""
        if self.root is None:
            samples = super()._find()
            return samples, [replace(volume, name=f"{volume.name}-routine") for volume in samples]
        volumes = [
            _labelled(one, self.root) for one in require_readable(self._under(self.root)) if one.images
        ]
        low, routine = ([one for is_low, one in volumes if is_low == wanted] for wanted in (True, False))
        if not (low and routine):
            raise InputError(
                f"{self.root} holds no {'routine' if low else 'low'}-dose images; give AAPM's series at both "
                "doses, or put images in folders named low and routine"
            )
        return [_with_twin(volume, routine) for volume in low], routine

    def _find(self) -> list[Volume]:
        return [*self._doses[0], *self._doses[1]]

    @cached_property
    def modality(self) -> str:
        if "mri" in (self._modality, *(volume.modality for volume in self.volumes)):
            raise InputError("the cycleGAN is for low-dose CT, and these data are MRI; give CT images")
        return "ct"

    @cached_property
    def _split(self) -> tuple[Slices, Slices]:
        low, held_out = split(self._doses[0], self.val_fraction, self.seed)
        unseen = {volume.patient for volume, _ in held_out} - {volume.patient for volume, _ in low}
        routine = [
            (volume, index)
            for volume in self._doses[1]
            if volume.part not in ("val", "test") and volume.patient not in unseen
            for index in range(len(cast(Stack, volume.images)))
        ]
        if not routine:
            raise InputError(
                "all routine-dose images are of held-out patients; add some, or change data.seed"
            )
        return routine + low, held_out

    def _dataset(self, slices: Slices, seed: tuple[int, ...], length: int | None = None) -> Any:
        kind = _SimulatedDose if self.root is None else SliceDataset
        if length is None:
            return kind(slices, "ct", self.sampling, seed)
        # Training never reads a low-dose series' twin.
        alone = {one: replace(one, images=cast(Stack, one.source or one.images)) for one in self._doses[0]}
        low = [(alone[volume], index) for volume, index in slices if volume in alone]
        routine = [one for one in slices if one[0] not in alone]
        return _TwoDoses(
            kind(low, "ct", self.sampling, seed), SliceDataset(routine, "ct", self.sampling, seed), length
        )


def _labelled(volume: Volume, root: Path) -> tuple[bool, Volume]:
    """Return whether a volume is of low dose, and the volume with its patient."""
    if identity := aapm.identify(volume):
        return identity[1] == "quarter", replace(volume, patient=identity[0], identified=True)
    names = volume.paths[0].relative_to(root).parts
    for depth, name in enumerate(names):
        if match := _DOSE_FOLDER.fullmatch(name):
            patient = volume.patient if volume.identified else names[depth : depth + 2][-1]
            return match[1] is not None, replace(volume, patient=patient)
    raise InputError(f"the dose of {volume.paths[0]} is unknown; put it in a folder named low or routine")


def _with_twin(low: Volume, routine: list[Volume]) -> Volume:
    """Return a low-dose volume with its full-dose twin as its true images, if AAPM has one."""
    with suppress(InputError):  # It is not AAPM's, or the patient's other series show other slices.
        (paired,) = aapm.at_dose([low, *(one for one in routine if one.patient == low.patient)], "quarter")
        if paired.images is not None:
            return replace(paired, name=low.name)
    return low
