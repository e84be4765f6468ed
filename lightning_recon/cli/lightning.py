"""`fit`, `validate`, `test` and `predict`: LightningCLI with this project's defaults."""

import logging
import warnings
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentError
from lightning import LightningModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from lightning_recon.cli.configs import with_decoded_configs
from lightning_recon.cli.network_options import with_plain_network_flags
from lightning_recon.cli.yaml_names import allow_any_file_name
from lightning_recon.datamodules import ReconDataModule
from lightning_recon.errors import InputError
from lightning_recon.modules import SaveRun
from lightning_recon.modules.launch import require_matching_launch
from lightning_recon.pretrained.weights import Weights
from lightning_recon.signals import exit_terminated

_TRAINING = ("fit", "validate")
log = logging.getLogger(__name__)
# Advice that does not apply: slices are cached in the main process, and epochs are arbitrary cuts.
_IRRELEVANT = (
    ".*does not have many workers",
    ".*is smaller than the logging interval",
    ".*isinstance.treespec, LeafSpec",
    ".*args parameter is intended to run from within Python",
    ".*Precision bf16-mixed is not supported by the model summary",
    ".*it is recommended to use `Trainer.devices=1",  # No sample is repeated here.
    ".*resuming from a checkpoint that ended before the epoch ended",
)


class ReconCLI(LightningCLI):
    def __init__(self, *classes: Any, **options: Any) -> None:
        self._command = options["args"][0]
        super().__init__(*classes, **options)

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        """Only the command that runs gets a parser, because each is slow to build."""
        return {self._command: LightningCLI.subcommands()[self._command]}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("data.modality", "model.init_args.modality", apply_on="instantiate")

    def _parse_ckpt_path(self) -> None:
        """Lightning would import the class that a checkpoint names. Here the config alone decides."""

    def before_instantiate_classes(self) -> None:
        config = self.config[self.subcommand]
        if config.get("ckpt_path") and "weights" in config.model.get("init_args", {}):
            # The Reconstructor has no state of its own, so a checkpoint can only mean its network.
            config.model.init_args.weights, config.ckpt_path = config.ckpt_path, None
        trains = not config.model.class_path.endswith("Reconstructor")
        if config.model.class_path.startswith("lightning_recon.") and trains != (
            self.subcommand in _TRAINING
        ):
            raise InputError(
                f"this config is for {' and '.join(_TRAINING) if trains else 'test and predict'}; give one "
                f"from configs/{'predict' if trains else 'train'}"
            )
        if (path := config.get("ckpt_path")) not in (None, "last"):
            if Path(path).suffix == ".safetensors":
                raise InputError(f"{path} holds a network alone; give the last.ckpt beside it")
            Weights.read(Path(path))  # It refuses a damaged file in one line.
        config.weights_only = True
        if self.subcommand == "predict":
            config.return_predictions = False

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        try:
            trainer = super().instantiate_trainer(**kwargs)
        except RuntimeError as error:
            if "--ntasks" not in str(error):
                raise
            raise InputError(
                "SLURM's tasks are not tied to nodes; give --nodes and --ntasks-per-node in place of --ntasks"
            ) from error
        require_matching_launch(trainer)  # Before the ranks wait for each other.
        _require_utf8_logs(trainer)
        return trainer

    def before_fit(self) -> None:
        config = self.config_init["fit"]
        if config.get("ckpt_path") == "last":
            config.ckpt_path = _newest_checkpoint(self.trainer)
            log.info("starting from %s", config.ckpt_path or "the beginning")


def _require_utf8_logs(trainer: Trainer) -> None:
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            try:
                logger.root_dir.encode()
            except UnicodeEncodeError as error:
                raise InputError(
                    f"TensorBoard cannot write to {logger.root_dir!a}, whose name is not UTF-8; "
                    "choose another --trainer.logger.save_dir"
                ) from error


def _newest_checkpoint(trainer: Trainer) -> Path | None:
    """Return the newest `last.ckpt` among the runs of this config's name, or `None` before the first run."""
    logger = trainer.logger
    folder = Path(logger.save_dir or "", logger.name or "") if logger else Path(trainer.default_root_dir)
    found = [path for pattern in ("last.ckpt", "[!.]*/last.ckpt") for path in folder.glob(pattern)]
    return max(found, key=lambda path: path.stat().st_mtime, default=None)


def run(arguments: list[str]) -> None:
    for message in _IRRELEVANT:
        warnings.filterwarnings("ignore", message)
    warnings.filterwarnings("ignore", category=DeprecationWarning, module="jsonargparse|lightning[.]")
    # Lightning's start-up notes would bury a one-line error. Its warnings still show.
    for name in ("lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.seed"):
        logging.getLogger(name).setLevel(logging.WARNING)
    allow_any_file_name()
    defaults = {"enable_checkpointing": False, "default_root_dir": "checkpoints"}
    try:
        cli = ReconCLI(
            LightningModule,
            ReconDataModule,
            subclass_mode_model=True,
            subclass_mode_data=True,
            args=with_plain_network_flags(with_decoded_configs(arguments)),
            seed_everything_default=0,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            trainer_defaults=defaults | {"callbacks": [SaveRun()]},
            save_config_kwargs={"overwrite": True},
            parser_kwargs={"prog": "lightning-recon", "exit_on_error": False},
        )
        cli.trainer.strategy.barrier()  # gloo aborts a process that exits while it still holds a tensor.
    except SIGTERMException:  # It would exit with 0, as a finished run does.
        exit_terminated()
    except (ArgumentError, MisconfigurationException) as error:
        raise InputError(f"{error}; see `lightning-recon {arguments[0]} --help`") from error
    except InputError as error:
        # A DataLoader puts its worker's traceback before the message.
        raise InputError(str(error).rpartition("InputError: ")[2]) from error
    except ValueError as error:
        # jsonargparse wraps what a constructor raises.
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, InputError):
            cause = cause.__cause__
        raise cause or error from None
