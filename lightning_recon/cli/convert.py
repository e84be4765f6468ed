"""Convert an image volume to another format. CT comes out in HU."""

import argparse
import logging
from pathlib import Path

from lightning_recon.cli import options
from lightning_recon.errors import InputError

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "images",
        type=Path,
        help="an image file or a DICOM folder; or a result, whose completed data --key completed writes as a scan file",
    )
    options.add_output(parser, "its extension picks the format")
    options.add_key(parser)
    options.add_series(parser)
    parser.add_argument(
        "--untilt", action="store_true", help="resample a tilted gantry's slices to a right-angled grid"
    )


def run(args: argparse.Namespace) -> None:
    from lightning_recon.io.stored.completed import names_completed_data

    if names_completed_data(args.images, args.key):
        _write_completed_data(args)
    else:
        _write_images(args)


def _write_completed_data(args: argparse.Namespace) -> None:
    """Only a scan file keeps the angles of views, and the phase of k-space."""
    from lightning_recon.io.extensions import HDF5
    from lightning_recon.io.stored.completed import open_completed
    from lightning_recon.io.writers import require_output, write_scan

    if args.untilt or args.series:
        raise InputError("--untilt and --series are for images; leave them out with --key completed")
    require_output(args.output, args.overwrite, [args.images], HDF5)
    scans = open_completed(args.images)
    write_scan(args.output, scans)
    log.info("wrote %s: %s", args.output, "x".join(map(str, (*scans.leading_shape, *scans.first.data.shape))))


def _write_images(args: argparse.Namespace) -> None:
    from lightning_recon.io.images.opening import open_images
    from lightning_recon.io.images.tilt import untilt
    from lightning_recon.io.output import Output
    from lightning_recon.io.writers import require_output, write_images

    require_output(args.output, args.overwrite, [args.images])
    stack = open_images(args.images, args.key, args.series)
    pages = ((image, None) for image in stack)
    output = Output(
        stack.shape,
        pages,
        stack.affine,
        stack.hounsfield,
        stack.modality,
        bart_dimensions=stack.bart_dimensions,
    )
    if args.untilt:
        output = untilt(output)
    write_images(args.output, output)
    log.info("wrote %s: %s", args.output, "x".join(map(str, output.shape)))
