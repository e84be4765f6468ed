"""What the LightningModules that train a network share."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Literal, Self, TypeVar

import torch
from lightning import LightningModule
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torchmetrics import MeanMetric, MetricCollection
from torchmetrics.functional.image import peak_signal_noise_ratio, structural_similarity_index_measure
from torchvision.utils import make_grid

from lightning_recon.datamodules.slices import Example
from lightning_recon.errors import InputError, require_choice, require_positive, require_version
from lightning_recon.modules.prepared import Prepared, Preparer
from lightning_recon.modules.runtime import require_precision
from lightning_recon.networks.adapters import Adapter, adapt
from lightning_recon.networks.base import Network
from lightning_recon.networks.muon import Muon
from lightning_recon.networks.own import NetworkChoice, OwnModule
from lightning_recon.physics.devices import CPU, has_float64
from lightning_recon.physics.heap import reuse_freed_memory
from lightning_recon.pretrained.library import SHIPPED
from lightning_recon.pretrained.weights import FORMAT_VERSION, KEY, Weights

log = logging.getLogger(__name__)
Result = TypeVar("Result", bound=Prepared)
Optimizer = Literal["muon", "adam"]
_WARM_UP_STEPS, _WARM_UP_SHARE = 50, 0.1
"""The rate rises over whichever ends first."""
_SSIM_WINDOW = 11
_ADAM_RATE = 1e-3
"""Adam's usual rate, for a user's own network."""


class NetworkModule(LightningModule):
    """Trains `self.network`. The learning rate falls linearly to zero at the trainer's first limit.

    That limit may be `max_time`, so a run fits a wall-clock budget on any machine.
    """

    role: str
    weight_decay: ClassVar[float] = 0.0
    default_rate: ClassVar[float] = 0.01

    def __init__(
        self, network: Network, modality: str, optimizer: Optimizer | None, learning_rate: float | None
    ) -> None:
        super().__init__()
        # Muon's rate was fitted to the package's networks. Others are mostly designed for Adam.
        is_own = isinstance(network, Adapter)
        optimizer = optimizer or ("adam" if is_own else "muon")
        if learning_rate is None:
            learning_rate = _ADAM_RATE if is_own and optimizer == "adam" else self.default_rate
        require_choice("modality", modality, ("ct", "mri"))
        require_positive("learning_rate", learning_rate)
        self.network, self.modality = network, modality
        self._optimizer, self._learning_rate = optimizer, learning_rate
        self.scores = MetricCollection(
            {"psnr": MeanMetric(), "ssim": MeanMetric()}, prefix="val/", compute_groups=False
        )

    @classmethod
    def load_from_checkpoint(cls, *arguments: Any, **keywords: Any) -> Self:  # type: ignore[override]
        """As Lightning's, but only the caller can name a `network` to import, and never the checkpoint."""
        keywords.setdefault("network", None)
        return super().load_from_checkpoint(*arguments, **keywords)

    def setup(self, stage: str) -> None:
        require_precision(self.trainer)
        reuse_freed_memory()

    def preparer(self) -> Preparer | None:
        """Return the function that does a training step's work on the host, or `None` if there is none.

        A training dataset calls it last in `__getitem__`, on one `Example` on the CPU, and returns the result in
        the example's place. A batch is a plain list of such results, each of which has `pin_memory()` and
        `to(device, non_blocking)`. The function is small and picklable, and does not hold the module. Ask for it
        when the loader is made, which is after a checkpoint is loaded. Validation takes examples as they are.
        """
        return None

    def prepared(self, batch: list[Any]) -> list[Any]:
        """Return a training batch as `preparer` makes it, whether or not its loader has done that."""
        prepare = self.preparer()
        return [
            self.prepare_here(prepare, one) if prepare and isinstance(one, Example) else one for one in batch
        ]

    def prepare_here(self, prepare: Callable[[Example], Result], example: Example) -> Result:
        """Do a worker's job in this process: on the module's device, or on the CPU if that lacks float64."""
        return prepare(example.to(self.device if has_float64(self.device) else CPU)).to(self.device)

    def log_losses(self, losses: dict[str, Tensor], batch_size: int) -> None:
        """Log a training step's losses, and show them in the progress bar at logging steps.

        Lightning's `prog_bar` would read them back from the device, and so wait for it, at every step.
        """
        self.log_dict(losses, batch_size=batch_size)
        every = self._trainer and self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        if every and (self.device.type == "cpu" or (self.global_step + 1) % every == 0):
            self.trainer.progress_bar_metrics.update({name: loss.item() for name, loss in losses.items()})

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer: torch.optim.Optimizer
        if self._optimizer == "muon":
            optimizer = Muon(self, self._learning_rate, self.weight_decay)
        else:
            optimizer = torch.optim.Adam(self.parameters(), self._learning_rate)
        for group in optimizer.param_groups:
            group["initial_lr"] = group["lr"]
        return optimizer

    def on_validation_epoch_start(self) -> None:
        self.scores.reset()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        progress = self._progress()
        if self._timer():  # Clocks differ between ranks, and their weights must not.
            progress = self.trainer.strategy.broadcast(progress)
        warmth = max((self.global_step + 1) / _WARM_UP_STEPS, progress / _WARM_UP_SHARE)
        factor = min(1.0, warmth) * max(0.0, 1 - progress)
        for optimizer in self.trainer.optimizers:
            for group in optimizer.param_groups:
                group["lr"] = group["initial_lr"] * factor
        # Lightning would copy a number to the device, which waits for all the work queued there.
        rate = torch.full((), self._learning_rate * factor, device=self.device)
        self.log("train/learning_rate", rate, batch_size=1)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True  # Lightning then validates, though the epoch is unfinished.

    def _timer(self) -> Timer | None:
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        return next((callback for callback in callbacks if isinstance(callback, Timer)), None)

    def _progress(self) -> float:
        trainer, shares = self.trainer, [0.0]
        if trainer.max_steps > 0:
            shares.append(trainer.global_step / trainer.max_steps)
        if trainer.max_epochs is not None and trainer.max_epochs > 0:
            shares.append(trainer.global_step / (trainer.max_epochs * self._steps_an_epoch()))
        if (timer := self._timer()) and (left := timer.time_remaining()) is not None:
            # Beside another limit the clock counts late, so that a run that is well within it repeats.
            spare = 0.05 if len(shares) > 1 else 0.0
            shares.append((timer.time_elapsed() / (timer.time_elapsed() + left) - spare) / (1 - spare))
        return max(shares)

    def _steps_an_epoch(self) -> float:
        return max(1, self.trainer.num_training_batches / self.trainer.accumulate_grad_batches)

    def score(self, given: Tensor, estimate: Tensor, truth: Tensor, batch_idx: int) -> None:
        """Add one `(H, W)` validation image to the curves, and show the first few in TensorBoard."""
        images = torch.stack([one.abs() if one.is_complex() else one for one in (given, estimate, truth)])
        peak = float(images[2].max())
        if peak > 0 and min(truth.shape) >= _SSIM_WINDOW:
            images = images[:, None].float() / peak
            pair = images[1:2], images[2:]
            self.scores["psnr"].update(peak_signal_noise_ratio(*pair, data_range=1.0))
            self.scores["ssim"].update(structural_similarity_index_measure(*pair, data_range=1.0))
            if batch_idx < 3 and isinstance(self.logger, TensorBoardLogger):
                grid = make_grid(images.clamp(0, 1))
                self.logger.experiment.add_image(f"input, output, truth/{batch_idx}", grid, self.global_step)

    def on_validation_epoch_end(self) -> None:
        for mean in self.scores.values():  # A rank may have had no slice.
            mean.update(0.0, weight=0.0)
        self.log_dict(self.scores.compute(), prog_bar=True, sync_dist=True)

    def weights(self) -> Weights:
        """The network as it stands, with a record of its training."""
        timer = self._timer()
        training = {
            "steps": self.global_step,
            "seconds": round(timer.time_elapsed()) if timer else None,
            "scores": {k: float(v) for k, v in self.trainer.callback_metrics.items() if k.startswith("val/")},
        }
        return Weights.of(self.network, self.role, self.modality, training)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = self.weights().header

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        header, own = checkpoint.get(KEY, {}), Weights.of(self.network, self.role, self.modality, {}).header
        require_version("the checkpoint", header.get("format"), FORMAT_VERSION)
        if "network" not in own:  # A later release may have given an architecture more settings.
            own["config"] = {name: own["config"].get(name) for name in header["config"]}
        for name in ("role", "modality", "network", "config"):
            if (stored := header.get(name, "built-in")) != (current := own.get(name, "built-in")):
                raise InputError(
                    f"the checkpoint has {name} {stored}, and this run {current}; "
                    "use the config.yaml of the run that wrote it"
                )


def own_network(
    choice: NetworkChoice | None, arguments: dict[str, Any] | None, role: str, modality: str
) -> Network | None:
    """Return the user's network, ready to train for `role`, or `None` if they chose none."""
    if choice is None:
        if arguments:
            raise InputError("network_args are given without a network; name its class as `network`")
        return None
    network = adapt(OwnModule.build(choice, arguments), role, modality)
    if not any(parameter.requires_grad for parameter in network.parameters()):
        raise InputError(f"{network.name} has no parameters to train; give a network that has some")
    return network.train()


def start_from_weights(network: Network, source: str, modality: str) -> None:
    """Copy the parameters of a weights file or checkpoint, or of the shipped network that `source` names."""
    path = SHIPPED / f"{source}-{modality}.safetensors"
    if path.exists() and isinstance(network, Adapter):  # The shipped configs name such a start.
        log.info("%s starts untrained: the shipped %s has another architecture", network.name, source)
        return
    trained = Weights.read(path if path.exists() else Path(source)).tensors
    trained = network.grown_from(trained)
    for name, parameter in network.named_parameters():
        if name not in trained or trained[name].shape != parameter.shape:
            raise InputError(
                f"{source} has another architecture or modality; change start_from, or set it to null"
            )
    network.load_state_dict(trained, strict=False)


def zero_loss(network: torch.nn.Module) -> Tensor:
    """Return a loss of 0 that gives each of the network's parameters a gradient, as DDP waits for them all."""
    return 0 * torch.stack([one.sum() for one in network.parameters()]).sum()
