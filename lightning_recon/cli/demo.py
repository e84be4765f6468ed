"""Reconstruct a real CT slice and a real MR slice, with a picture and a report of each."""

import argparse

from lightning_recon.cli import options
from lightning_recon.cli.progress import progress_bar


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_output(
        parser, "the folder for the pictures and reports (default: %(default)s)", "outputs/demo"
    )


def run(args: argparse.Namespace) -> None:
    from lightning_recon.evaluation.demo import DEMOS, draw_demo
    from lightning_recon.io.atomic import require_writable

    paths = {modality: args.output / f"{modality}.png" for modality in DEMOS}
    for path in paths.values():
        require_writable(path, args.overwrite)
        require_writable(path.with_suffix(".html"), args.overwrite)
    for modality, path in paths.items():
        with progress_bar(modality.upper()) as progress:
            scores = draw_demo(modality, path, progress)
        print(
            f"{path} and {path.stem}.html: SNR",
            ", ".join(f"{value:.1f} dB by {name}" for name, value in scores.items()),
        )
