"""Describe a scan, an image volume, a result or trained weights."""

import argparse
from pathlib import Path

from lightning_recon.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path)
    parser.add_argument(
        "--axes", help="the array holds measurements with these axes, such as view,row,bin or coil,y,x"
    )
    options.add_key(parser)
    options.add_series(parser)


def run(args: argparse.Namespace) -> None:
    from lightning_recon.evaluation.describe import describe

    facts = describe(args.file, args.key, args.series, args.axes)
    width = max(map(len, facts)) + 1
    for name, value in facts.items():
        print(f"{name + ':':{width}} {value}")
