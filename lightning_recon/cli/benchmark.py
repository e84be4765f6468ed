"""Repeat a paper's tables on your images. Run it again to resume."""

import argparse
import logging
from pathlib import Path

from lightning_recon.cli import options
from lightning_recon.cli.progress import progress_bar
from lightning_recon.errors import require_positive

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("suite", metavar="SUITE", help="coil, mri, dipiir-ct or dipiir-mri")
    parser.add_argument(
        "--data", type=Path, required=True, metavar="PATH", help="true images: a file or a folder"
    )
    options.add_key(parser)
    parser.add_argument("-o", "--output", type=Path, help="the folder; by default outputs/benchmark-SUITE")
    parser.add_argument("--overwrite", action="store_true", help="start again in place of resuming")
    parser.add_argument("--methods", nargs="+", default=[], metavar="NAME", help="only these")
    parser.add_argument("--cells", nargs="+", default=[], metavar="CELL", help="only these, such as 60x40")
    parser.add_argument("--slices", type=int, metavar="N", help="only the first N")
    parser.add_argument("--weights", type=Path, metavar="PATH", help="a folder of training runs")
    options.add_network(parser)


def run(args: argparse.Namespace) -> None:
    from lightning_recon.evaluation.benchmark import Request, run_benchmark

    require_positive("--slices", args.slices)
    folder = args.output or Path("outputs") / f"benchmark-{args.suite}"
    methods, cells = (
        [name for name in ",".join(words).split(",") if name] for words in (args.methods, args.cells)
    )
    request = Request(
        args.suite,
        args.data,
        args.key,
        folder,
        methods,
        cells,
        args.slices,
        args.weights,
        args.overwrite,
        args.network,
    )
    logging.disable(logging.INFO)  # auto would explain its choice for every slice.
    try:
        with progress_bar(args.suite) as progress:
            print(run_benchmark(request, progress), end="")
    finally:
        logging.disable(logging.NOTSET)
    log.info("tables, results and figures are in %s", folder)
