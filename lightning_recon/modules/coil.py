"""Fitting a CoIL field to one scan."""

from functools import cached_property
from typing import Literal

from torch import Tensor

from lightning_recon.datamodules.rays import RayDataModule
from lightning_recon.errors import InputError, require_choice
from lightning_recon.methods.coil.field_fit import ADAM_RATE, MUON_RATES, Rays
from lightning_recon.modules.runtime import in_float32
from lightning_recon.modules.training import NetworkModule, Optimizer
from lightning_recon.networks.field import PRESETS, CoilField


class CoilModule(NetworkModule):
    """The field of a `RayDataModule`'s slice. No true image is involved: validation scores the fit.

    Args:
        modality: ct.
        preset: `paper` is the published 17-layer network; `fast` fits in seconds.
        encoding: by default `orbit` for the fast network, and `linear` for the paper's.
        series: add the closed-form Fourier series. By default on for the fast network.
        optimizer: by default muon for the fast network, and adam for the paper's.
        learning_rate: the peak rate; by default one that suits the optimizer and the preset.
    """

    role = "field"
    network: CoilField

    def __init__(
        self,
        modality: str = "ct",
        preset: Literal["fast", "paper"] = "fast",
        encoding: Literal["orbit", "linear", "positional", "gaussian", "none"] | None = None,
        series: bool | None = None,
        optimizer: Optimizer | None = None,
        learning_rate: float | None = None,
    ) -> None:
        require_choice("preset", preset, PRESETS)
        field = CoilField(preset, encoding, series)
        chosen: Optimizer = optimizer or ("adam" if preset == "paper" else "muon")
        rate = learning_rate or (ADAM_RATE if chosen == "adam" else MUON_RATES[preset])
        super().__init__(field, modality, chosen, rate)
        self.save_hyperparameters()

    @cached_property
    def rays(self) -> Rays:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, RayDataModule):
            raise InputError("a field is fitted to one scan's rays; use a RayDataModule")
        return Rays(data.problem, self.network)

    @in_float32
    def training_step(self, index: Tensor, batch_idx: int) -> Tensor:
        loss = self.rays.loss(index)
        self.log_losses({"train/loss": loss}, len(index))
        return loss

    @in_float32
    def validation_step(self, _: Tensor, batch_idx: int) -> None:
        rays = self.rays
        rays.finish()
        fitted = self.network.query(rays.angles)
        # Near 1 is ideal. Above it detail is missing, and below it noise was learned.
        self.log(
            "val/misfit_over_noise",
            (fitted - rays.sinogram).std() / rays.noise,
            prog_bar=True,
            sync_dist=True,
            batch_size=1,
        )
        self.score(rays.sinogram, fitted, rays.sinogram, batch_idx)
