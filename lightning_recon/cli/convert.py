"""Convert an image volume to another format. CT comes out in HU."""

import argparse
import logging
from pathlib import Path

from lightning_recon.cli import options

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", type=Path, help="an image file or a DICOM folder")
    options.add_output(parser, "its extension picks the format")
    options.add_key(parser)


def run(args: argparse.Namespace) -> None:
    from lightning_recon.io.atomic import require_writable
    from lightning_recon.io.images import open_images
    from lightning_recon.io.writers import require_format, write_images

    require_format(args.output)
    require_writable(args.output, args.overwrite, [args.images])
    stack = open_images(args.images, args.key)
    write_images(args.output, stack.read(), stack.affine, stack.hounsfield)
    log.info("wrote %s: %s", args.output, "x".join(map(str, stack.shape)))
