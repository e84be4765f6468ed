"""The `lightning-recon` command. A command's module imports torch only once it runs."""

import argparse
import io
import logging
import sys
from contextlib import nullcontext
from importlib import import_module
from typing import NoReturn

from lightning_recon import __version__
from lightning_recon.errors import InputError, PoorFit, refusing_failed_allocation
from lightning_recon.signals import exiting_on_sigterm

_COMMANDS = (
    "reconstruct",
    "simulate",
    "convert",
    "evaluate",
    "benchmark",
    "info",
    "methods",
    "demo",
    "check-gpu",
)
_LIGHTNING_COMMANDS = {
    "fit": "Train a network from a config file.",
    "validate": "Score a network on the validation slices.",
    "test": "Reconstruct a data set and score each volume.",
    "predict": "Reconstruct a data set, one file a volume.",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="lightning-recon", description="Images from incomplete or noisy CT and MRI measurements."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in _COMMANDS:
        module = import_module(f"{__name__}.{name.replace('-', '_')}")
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    for name, summary in _LIGHTNING_COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def main(arguments: list[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in (sys.stdout, sys.stderr):
        # File names need not be UTF-8.
        if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
            stream.reconfigure(errors="backslashreplace")
    log, handler = logging.getLogger("lightning_recon"), logging.StreamHandler()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        # `fit` has its own handler, which first finishes its step.
        with (
            nullcontext() if arguments[:1] == ["fit"] else exiting_on_sigterm(),
            refusing_failed_allocation(),
        ):
            if arguments and arguments[0] in _LIGHTNING_COMMANDS:
                import_module(f"{__name__}.lightning").run(arguments)
            else:
                options = build_parser().parse_args(arguments)
                options.run(options)
    except InputError as error:
        print("error:", " ".join(str(error).split()), file=sys.stderr)
        return 2
    except PoorFit as error:
        print(error, file=sys.stderr)
        return 3
    except OSError as error:  # Such as a full disk under a training log.
        print(f"error: {error}; check the path, its permissions and the free space", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    finally:
        log.removeHandler(handler)
    return 0
