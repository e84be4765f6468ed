"""Turn measurements into an image."""

import argparse
import logging
import time
from pathlib import Path

from lightning_recon.cli import options
from lightning_recon.cli.progress import progress_bar
from lightning_recon.errors import InputError

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, help="a scan file, a fastMRI file, a sinogram or k-space")
    options.add_output(parser, "the image; its extension picks the format")
    parser.add_argument("--method", default="auto", metavar="NAME", help="see `lightning-recon methods`")
    parser.add_argument(
        "--set",
        type=options.setting,
        action="extend",
        nargs="+",
        default=[],
        metavar="KEY=VALUE",
        help="override a setting of the method",
    )
    parser.add_argument(
        "--weights", type=Path, metavar="PATH", help="a checkpoint, weights file or folder of runs"
    )
    parser.add_argument(
        "--device", default="auto", help="cpu, cuda or cuda:N; by default a GPU if there is one"
    )
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="also write a page with a fit check")
    parser.add_argument(
        "--reference", type=Path, metavar="IMAGES", help="the true images, for the report's metrics"
    )
    bare = parser.add_argument_group("bare arrays")
    bare.add_argument(
        "--angles", metavar="START:STOP|FILE", help="degrees, STOP left out; write --angles=-90:90"
    )
    bare.add_argument(
        "--size", type=options.size, metavar="N|HxW", help="image size; by default the bin count"
    )
    bare.add_argument(
        "--center", type=options.column, metavar="COLUMN|auto", help="where the rotation axis lands"
    )
    bare.add_argument(
        "--fan", type=options.distances, metavar="SOURCE,DETECTOR", help="distances from the axis, in pixels"
    )
    bare.add_argument("--axes", help="names of k-space's axes, such as slice,y,x")
    options.add_key(parser)


def run(args: argparse.Namespace) -> None:
    from lightning_recon.cli.device import pick_device
    from lightning_recon.io.atomic import require_writable
    from lightning_recon.io.images import open_reference
    from lightning_recon.io.scans import load
    from lightning_recon.io.writers import require_format, save
    from lightning_recon.methods.run import run
    from lightning_recon.methods.table import make_method
    from lightning_recon.pretrained.library import Library

    method, library = make_method(args.method, dict(args.set)), Library(args.weights)
    inputs = [path for path in (args.input, args.reference) if path]
    require_format(args.output)
    require_writable(args.output, args.overwrite, inputs)
    if args.report:
        require_format(args.report, (".html", ".htm"))
        require_writable(args.report, args.overwrite, inputs)
    elif args.reference:
        raise InputError("--reference is only used in the report; add --report FILE.html")
    described = {name: getattr(args, name) for name in ("angles", "size", "center", "fan", "axes", "key")}
    scan = load(args.input, **described).to(pick_device(args.device))
    reference = open_reference(args.reference, scan) if args.reference else None
    started = time.perf_counter()
    with progress_bar("slices") as progress:
        result = run(method, scan, library, progress)
    save(result, args.output, overwrite=args.overwrite)
    shape = "x".join(map(str, result.image.shape))
    log.info("wrote %s: %s by %s in %.1f s", args.output, shape, result.method, time.perf_counter() - started)
    if args.report:
        from lightning_recon.evaluation.report import write_report

        write_report(args.report, args.input.name, scan, result, reference)
        log.info("wrote %s", args.report)
