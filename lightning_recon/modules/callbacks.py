"""Saving a training run."""

from pathlib import Path

from lightning import Callback, LightningModule, Trainer

from lightning_recon.io.atomic import atomic
from lightning_recon.modules.training import NetworkModule


class SaveRun(Callback):
    """After every epoch and at the end, write `last.ckpt` and `weights.safetensors` to the run's folder.

    The checkpoint resumes training. The weights file is the network alone, for sharing.
    """

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        folder = Path(trainer.log_dir or trainer.default_root_dir)
        trainer.save_checkpoint(folder / "last.ckpt", weights_only=False)
        if isinstance(pl_module, NetworkModule) and trainer.is_global_zero:
            with atomic(folder / "weights.safetensors") as draft:
                draft.write_bytes(pl_module.weights().to_bytes())
