"""Turn measurements into an image."""

import argparse
import logging
import time
from dataclasses import fields
from pathlib import Path

from lightning_recon.cli import options
from lightning_recon.cli.progress import progress_bar
from lightning_recon.errors import InputError, PoorFit

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, help="a scanner's file, projections, a sinogram or k-space")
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
    options.add_network(parser)
    parser.add_argument(
        "--device", default="auto", help="cpu, cuda or cuda:N; by default a GPU if there is one"
    )
    parser.add_argument(
        "--strict",
        action="store_true",
        help="exit with status 3 if the fit is poor; the image is still written",
    )
    parser.add_argument(
        "--uncertainty",
        type=Path,
        metavar="FILE",
        help="also write the half-width of a 90%% interval for each pixel; it takes about four times as long",
    )
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="also write a page with a fit check")
    parser.add_argument(
        "--reference", type=Path, metavar="IMAGES", help="the true images, for the report's metrics"
    )
    bare = parser.add_argument_group("what the file does not say")
    bare.add_argument(
        "--angles", metavar="START:STOP|FILE", help="degrees, STOP left out; write --angles=-90:90"
    )
    bare.add_argument(
        "--size",
        type=options.size,
        metavar="N|HxW",
        help="image size; by default the bin count. A smaller one gives a cone beam larger voxels",
    )
    bare.add_argument(
        "--center", type=options.column, metavar="COLUMN|auto", help="where the rotation axis lands"
    )
    bare.add_argument(
        "--fan", type=options.distances, metavar="SOURCE,DETECTOR", help="distances from the axis, in pixels"
    )
    bare.add_argument(
        "--cone",
        type=options.distances,
        metavar="SOURCE,DETECTOR",
        help="a cone beam's distances from the axis: in mm with --pixel, else in pixels",
    )
    bare.add_argument(
        "--pixel", type=float, metavar="MM", help="the side of a detector pixel; for MRI, of an image pixel"
    )
    bare.add_argument(
        "--axes", help="names of the array's axes, such as view,row,bin, coil,y,x or shot,sample"
    )
    bare.add_argument(
        "--flat", type=Path, metavar="PATH", help="flat fields; the input is then projections of counts"
    )
    bare.add_argument("--dark", type=Path, metavar="PATH", help="dark fields")
    bare.add_argument("--rings", action="store_true", help="remove ring artefacts")
    bare.add_argument(
        "--calibration",
        type=Path,
        metavar="FILE",
        help="a separate scan of the centre of k-space, with the same axes",
    )
    bare.add_argument(
        "--trajectory",
        metavar="FILE|golden|radial",
        help="of radial or spiral MRI; a file is (shots, samples, 2)",
    )
    bare.add_argument("--frames", type=int, metavar="N", help="bin the shots of radial MRI into N frames")
    options.add_key(parser)
    bare.add_argument(
        "--holds",
        metavar="KIND",
        help="counts, transmission, line-integrals, kspace or images; by default found",
    )
    bare.add_argument(
        "--slices", metavar="START:STOP[:STEP]", help="only these slices, counted from 0, STOP left out"
    )
    bare.add_argument(
        "--skip", metavar="STEP[,STEP]", help="steps of preparation to leave out; their notes name them"
    )


def run(args: argparse.Namespace) -> None:
    from lightning_recon.cli.device import pick_device
    from lightning_recon.io.images.opening import open_images
    from lightning_recon.io.writers import require_output, require_uncertainty_output, write_images
    from lightning_recon.methods.fit.verdict import log_fit
    from lightning_recon.methods.slabs import size_check, start_run
    from lightning_recon.methods.table import make_method
    from lightning_recon.methods.uncertainty.method import require_uncertainty
    from lightning_recon.preparation.hints import Hints
    from lightning_recon.preparation.loading import open_scans
    from lightning_recon.preparation.notes import log_notes
    from lightning_recon.pretrained.library import Library

    method, library, device = (
        make_method(args.method, dict(args.set)),
        Library(args.weights, args.network),
        pick_device(args.device),
    )
    given = (
        args.input,
        args.reference,
        args.flat,
        args.dark,
        args.calibration,
        args.angles and Path(args.angles),
        args.trajectory and Path(args.trajectory),
    )
    inputs = [path for path in (*given, *method.inputs) if path]
    require_output(args.output, args.overwrite, inputs)
    if args.uncertainty:
        require_uncertainty(method)
        require_uncertainty_output(args.uncertainty, args.output, args.overwrite, inputs)
    if args.report:
        require_output(args.report, args.overwrite, inputs, (".html", ".htm"))
    elif args.reference:
        raise InputError("--reference is only used in the report; add --report FILE.html")
    hints = Hints(**{field.name: getattr(args, field.name) for field in fields(Hints)})
    scans = open_scans(args.input, hints, size_check(method, library, device))
    report = None
    if args.report:
        from lightning_recon.evaluation.volume_report import make_report

        report = make_report(scans, open_images(args.reference) if args.reference else None)

    started = time.perf_counter()
    with progress_bar("slices") as show_progress:

        def progress(done: int, total: int) -> None:
            # Until its first slice a method may refuse the scan, and a refusal is one line. A volume takes too long.
            if done == (0 if scans.cone else 1):
                log_notes(scans.header)
            show_progress(done, total)

        job = start_run(method, scans, library, device, progress, uncertainty=bool(args.uncertainty))
        write_images(args.output, report.output(job) if report else job.output(), args.uncertainty)
    shape = "x".join(map(str, scans.image_shape))
    log.info("wrote %s: %s by %s in %.1f s", args.output, shape, job.name, time.perf_counter() - started)
    if args.uncertainty:
        log.info("wrote %s: the half-widths of 90%% intervals", args.uncertainty)
    if report:
        report.write(args.report, args.input.name, job.record())
        log.info("wrote %s", args.report)
    if args.strict and job.fit.level == "poor":
        raise PoorFit(str(job.fit))
    log_fit(job.fit)
