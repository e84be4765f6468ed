"""Saving a training run."""

import time
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NoReturn

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException

from lightning_recon.io.atomic import atomic
from lightning_recon.modules.launch import release_started_ranks, require_matching_launch
from lightning_recon.modules.training import NetworkModule
from lightning_recon.signals import on_sigterm

_LONGEST_UNSAVED = 300
"""The most seconds of training between two saves."""


class SaveRun(Callback):
    """Write `last.ckpt` and `weights.safetensors` to the run's folder.

    That happens after every epoch, every five minutes within one, on SIGTERM and at the end. The checkpoint
    resumes training. The weights file is the network alone, for sharing.
    """

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if trainer.num_devices * trainer.num_nodes > 1:
            require_matching_launch(trainer)
        self._terminated = False

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._note_sigterm()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._saved_at = time.monotonic()
        self._note_sigterm()

    def _note_sigterm(self) -> None:
        # Lightning's own handler starts a broadcast, which other ranks may never join.
        on_sigterm(lambda: setattr(self, "_terminated", True))

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Save if any rank was signalled or is due to, and stop if any was signalled."""
        due = self._terminated or time.monotonic() - self._saved_at > _LONGEST_UNSAVED
        if trainer.strategy.reduce_boolean_decision(due, all=False):
            self._save(trainer, pl_module)
            if trainer.strategy.reduce_boolean_decision(self._terminated, all=False):
                _stop(trainer)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        """Save and stop if any rank was signalled. The rest of a validation may outlast a scheduler's patience."""
        if trainer.strategy.reduce_boolean_decision(self._terminated, all=False):
            if trainer.state.fn == "fit" and not trainer.sanity_checking:
                self._save(trainer, pl_module)
            _stop(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(trainer, pl_module)

    def _save(self, trainer: Trainer, module: LightningModule) -> None:
        path = Path(trainer.log_dir or trainer.default_root_dir) / "last.ckpt"
        with atomic(path) if trainer.is_global_zero else nullcontext(path) as draft:
            trainer.save_checkpoint(draft, weights_only=False)
        if isinstance(module, NetworkModule) and trainer.is_global_zero:
            with atomic(path.with_name("weights.safetensors")) as draft:
                draft.write_bytes(module.weights().to_bytes())
        self._saved_at = time.monotonic()


def _stop(trainer: Trainer) -> NoReturn:
    release_started_ranks(trainer)
    raise SIGTERMException
