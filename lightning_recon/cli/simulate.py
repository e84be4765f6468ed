"""Make a CT or MRI scan file from images."""

import argparse
import logging
from pathlib import Path

from lightning_recon.cli import options
from lightning_recon.errors import InputError

log = logging.getLogger(__name__)
_CT = ("views", "arc", "start", "bins", "fan", "photons", "attenuation")
_MRI = ("acceleration", "mask", "center_fraction")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", type=Path, help="an image file or a DICOM folder")
    options.add_output(parser, "the scan file, .h5")
    options.add_key(parser)
    kind = parser.add_mutually_exclusive_group(required=True)
    kind.add_argument("--views", type=int, help="CT with this many views")
    kind.add_argument("--acceleration", type=float, help="MRI with this undersampling factor")
    parser.add_argument("--snr", type=float, metavar="DB", help="add white Gaussian noise at this input SNR")
    parser.add_argument("--seed", type=options.seed, default=0, help="for the noise and the mask")
    ct = parser.add_argument_group("CT")
    ct.add_argument("--arc", type=float, metavar="DEGREES", help="by default 180, or 360 with --fan")
    ct.add_argument("--start", type=float, metavar="DEGREES", help="the first view's angle")
    ct.add_argument("--bins", type=int, help="detector bins; by default enough to cover the object")
    ct.add_argument(
        "--fan", type=options.distances, metavar="SOURCE,DETECTOR", help="distances from the axis, in pixels"
    )
    ct.add_argument("--photons", type=float, metavar="N", help="add Poisson noise for N photons a ray")
    ct.add_argument(
        "--attenuation", type=float, help="across one pixel of value 1, for --photons on images not in HU"
    )
    mri = parser.add_argument_group("MRI")
    mri.add_argument("--mask", help="random (the default), equispaced, uniform, lines or points")
    mri.add_argument("--center-fraction", type=float, metavar="SHARE", help="of the columns, sampled fully")


def run(args: argparse.Namespace) -> None:
    from lightning_recon.io.atomic import require_writable
    from lightning_recon.io.images import HDF5, open_images, simulate
    from lightning_recon.io.writers import require_format, save
    from lightning_recon.physics.simulation import CtAcquisition, MriAcquisition

    own, other = (_MRI, _CT) if args.views is None else (_CT, _MRI)
    given = {name: value for name, value in vars(args).items() if value is not None}
    if stray := [name for name in other if name in given]:
        raise InputError(f"--{stray[0].replace('_', '-')} does not go with --{own[0]}; leave it out")
    kind = CtAcquisition if own is _CT else MriAcquisition
    acquisition = kind(**{name: given[name] for name in (*own, "snr") if name in given})
    require_format(args.output, HDF5)
    require_writable(args.output, args.overwrite, [args.images])
    scan = simulate(open_images(args.images, args.key), acquisition, args.seed)
    save(scan, args.output, overwrite=args.overwrite)
    log.info("wrote %s: data of shape %s", args.output, tuple(scan.data.shape))
