"""`fit`, `validate`, `test` and `predict`: LightningCLI with this project's defaults."""

import logging
import warnings
from pathlib import Path

import yaml
from jsonargparse import ArgumentError
from lightning import LightningModule
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from lightning_recon.datamodules import ReconDataModule
from lightning_recon.errors import InputError
from lightning_recon.io.text import read_text
from lightning_recon.modules import SaveRun

# Advice that does not apply: slices are cached in the main process, and epochs are arbitrary cuts.
_IRRELEVANT = (
    ".*does not have many workers",
    ".*is smaller than the logging interval",
    ".*isinstance.treespec, LeafSpec",
    ".*args parameter is intended to run from within Python",
    ".*resuming from a checkpoint that ended before the epoch ended",
)


class ReconCLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("data.modality", "model.init_args.modality", apply_on="instantiate")

    def _parse_ckpt_path(self) -> None:
        """Lightning would import the class that a checkpoint names. Here the config alone decides."""

    def before_instantiate_classes(self) -> None:
        config = self.config[self.subcommand]
        if config.get("ckpt_path") and "weights" in config.model.get("init_args", {}):
            # The Reconstructor has no state of its own, so a checkpoint can only mean its network.
            config.model.init_args.weights, config.ckpt_path = config.ckpt_path, None
        config.weights_only = True
        if self.subcommand == "predict":
            config.return_predictions = False


def _with_decoded_configs(arguments: list[str]) -> list[str]:
    """`--config` also takes the YAML itself, which lets a file be UTF-16 or start with a byte-order mark."""
    words = [
        part
        for word in arguments
        for part in (word.split("=", 1) if word.startswith("--config=") else [word])
    ]
    for place in (n + 1 for n, word in enumerate(words[:-1]) if word in ("-c", "--config")):
        path = Path(words[place])
        text = read_text(path, "a config")
        try:
            parsed = yaml.safe_load(text)
        except yaml.YAMLError as error:
            raise InputError(f"{path} is not valid YAML ({error}); mend that place") from error
        if not isinstance(parsed, dict):
            raise InputError(f"{path} holds no settings; start from a file in configs/")
        words[place] = text + "\n"
    return words


def run(arguments: list[str]) -> None:
    for message in _IRRELEVANT:
        warnings.filterwarnings("ignore", message)
    warnings.filterwarnings("ignore", category=DeprecationWarning, module="jsonargparse|lightning[.]")
    # Lightning's start-up notes would bury a one-line error. Its warnings still show.
    for name in ("lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.seed"):
        logging.getLogger(name).setLevel(logging.WARNING)
    defaults = {"enable_checkpointing": False, "default_root_dir": "checkpoints"}
    try:
        ReconCLI(
            LightningModule,
            ReconDataModule,
            subclass_mode_model=True,
            subclass_mode_data=True,
            args=_with_decoded_configs(arguments),
            seed_everything_default=0,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            trainer_defaults=defaults | {"callbacks": [SaveRun()]},
            save_config_kwargs={"overwrite": True},
            parser_kwargs={"prog": "lightning-recon", "exit_on_error": False},
        )
    except ArgumentError as error:
        raise InputError(f"{error}; see `lightning-recon {arguments[0]} --help`") from error
    except ValueError as error:
        # jsonargparse wraps what a constructor raises.
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, InputError):
            cause = cause.__cause__
        raise cause or error from None
