"""List the reconstruction methods and their settings."""

import argparse
import textwrap
from dataclasses import asdict


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """This command takes no arguments."""


def _scans(modalities: tuple[str, ...]) -> str:
    return "any" if "image" in modalities else "/".join(modalities).upper()


def run(args: argparse.Namespace) -> None:
    from lightning_recon.methods.table import METHODS

    for name, kind in METHODS.items():
        scans = kind.operators.label or _scans(kind.operators.modalities)
        print(f"{name:17} {scans:7} {str(kind.__doc__).splitlines()[0]}")
        settings = (
            f"{key}={'auto' if value is None else str(value).lower()}"
            for key, value in asdict(kind()).items()
        )
        for line in textwrap.wrap(" ".join(settings), 80, break_on_hyphens=False):
            print(" " * 25, line)
