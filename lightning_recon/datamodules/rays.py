"""One slice's rays, for fitting a CoIL field."""

from functools import cached_property
from pathlib import Path

import torch
from torch.utils.data import DataLoader

from lightning_recon.datamodules.module import ReconDataModule
from lightning_recon.datamodules.sampling import Sampling, Samplings
from lightning_recon.errors import InputError, require_positive
from lightning_recon.methods.coil.field_fit import BATCH, step_budget
from lightning_recon.methods.problem import Problem


class RayDataModule(ReconDataModule):
    """An epoch is one whole fit. A batch holds the indices of rays.

    Args:
        root: a CT scan file, or images to simulate one from. Of several volumes the first is taken.
        slice: which slice; by default the middle one.
        sampling: how measurements are simulated.
        steps: batches in an epoch; by default from the noise level and the model's preset.
        batch_size: rays in a batch.
        seed: for the simulated noise.
    """

    def __init__(
        self,
        root: str | Path | None = None,
        slice: int | None = None,
        sampling: Samplings = Sampling(),  # noqa: B008 (frozen)
        steps: int | None = None,
        batch_size: int = BATCH,
        seed: int = 0,
    ) -> None:
        super().__init__(root, "ct", sampling, batch_size=batch_size, seed=seed)
        require_positive("steps", steps)
        self.slice, self.steps = slice, steps

    @cached_property
    def problem(self) -> Problem:
        slices = next(iter(self.predict_dataloader()))[0].scans().held()
        index = len(slices) // 2 if self.slice is None else self.slice
        if not 0 <= index < len(slices):
            raise InputError(f"slice is {index}; give one from 0 to {len(slices) - 1}")
        if slices[index].operator.modality != "ct" or not slices[index].data.any():
            raise InputError(f"slice {index} of {self.root} is empty or not CT; give a sinogram")
        return Problem.of(slices[index])

    def train_dataloader(self) -> DataLoader:
        preset = self.trainer.lightning_module.hparams.get("preset", "fast") if self.trainer else "fast"
        steps = self.steps or step_budget(self.problem, preset)
        rays = torch.randint(self.problem.term.data.numel(), (steps, self.batch_size))
        return DataLoader(rays, batch_size=None)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader:
        """There is one thing to validate, the whole sinogram, and the module holds it."""
        return DataLoader(torch.zeros(1))  # type: ignore[arg-type]
