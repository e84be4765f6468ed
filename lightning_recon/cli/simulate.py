"""Make a CT, MRI, PET or SPECT scan file from images."""

import argparse
import logging
from pathlib import Path
from typing import Any

from lightning_recon.cli import options
from lightning_recon.errors import InputError

log = logging.getLogger(__name__)
_CT = ("views", "arc", "start", "bins", "fan", "cone", "pixel", "photons", "attenuation")
_MRI = ("acceleration", "mask", "center_fraction", "dynamic", "axes")
_SHOTS = ("trajectory", "shots", "samples", "coils", "dynamic", "axes")
_EMISSION = (
    "emission",
    "views",
    "arc",
    "start",
    "bins",
    "pixel",
    "counts",
    "attenuation_map",
    "radius",
    "blur",
)


def _blur(text: str) -> tuple[float, float]:
    try:
        return options.distances(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"{text!r} is not MM,GROWTH, such as 3.5,0.04") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("images", type=Path, help="an image file or a DICOM folder")
    options.add_output(parser, "the scan file, .h5")
    options.add_key(parser)
    options.add_series(parser)
    kind = parser.add_mutually_exclusive_group(required=True)
    kind.add_argument("--views", type=int, help="CT, or with --emission PET or SPECT, with this many views")
    kind.add_argument("--acceleration", type=float, help="MRI with this undersampling factor")
    kind.add_argument("--trajectory", metavar="NAME", help="MRI along golden or radial spokes, or a spiral")
    parser.add_argument("--snr", type=float, metavar="DB", help="add white Gaussian noise at this input SNR")
    parser.add_argument("--seed", type=options.seed, help="for the noise and the mask")
    ct = parser.add_argument_group("CT")
    ct.add_argument(
        "--arc", type=float, metavar="DEGREES", help="by default 180, or 360 for --fan, --cone and SPECT"
    )
    ct.add_argument("--start", type=float, metavar="DEGREES", help="the first view's angle")
    ct.add_argument("--bins", type=int, help="detector bins; by default enough to cover the object")
    ct.add_argument(
        "--fan", type=options.distances, metavar="SOURCE,DETECTOR", help="distances from the axis, in pixels"
    )
    ct.add_argument(
        "--cone",
        type=options.distances,
        metavar="SOURCE,DETECTOR",
        help="a cone beam's distances from the axis: in mm with --pixel, else in voxels",
    )
    ct.add_argument(
        "--pixel",
        type=float,
        metavar="MM",
        help="the side of a detector pixel, for --cone; of an image pixel, for --emission",
    )
    ct.add_argument("--photons", type=float, metavar="N", help="add Poisson noise for N photons a ray")
    ct.add_argument(
        "--attenuation", type=float, help="across one pixel of value 1, for --photons on images not in HU"
    )
    mri = parser.add_argument_group("MRI")
    mri.add_argument(
        "--axes", help="the input is k-space with these axes, such as coil,y,x, to be undersampled"
    )
    mri.add_argument("--mask", help="random (the default), equispaced, uniform, lines or points")
    mri.add_argument(
        "--dynamic", action="store_const", const=True, help="give each frame a mask or shots of its own"
    )
    mri.add_argument("--center-fraction", type=float, metavar="SHARE", help="of the columns, sampled fully")
    mri.add_argument("--shots", type=int, help="spokes or arms of the --trajectory")
    mri.add_argument("--samples", type=int, help="of a shot; by default twice the image's side")
    mri.add_argument("--coils", type=int, help="simulated coils, for --trajectory")
    emission = parser.add_argument_group("PET and SPECT, which also take --arc, --start, --bins and --pixel")
    emission.add_argument(
        "--emission", metavar="pet|spect", help="the images are activity; count its emissions"
    )
    emission.add_argument(
        "--counts", type=float, metavar="N", help="of an average slice; by default a million"
    )
    emission.add_argument(
        "--attenuation-map",
        metavar="FILE|water|none",
        help="in HU or per mm, on the images' grid; by default water inside the activity's outline",
    )
    emission.add_argument(
        "--radius",
        type=float,
        metavar="MM",
        help="from the axis to the collimator; by default half the image",
    )
    emission.add_argument(
        "--blur",
        type=_blur,
        metavar="MM,GROWTH",
        help="SPECT's FWHM at the collimator, and its growth with distance; by default 3.5,0.04",
    )


def run(args: argparse.Namespace) -> None:
    from lightning_recon.io.extensions import HDF5
    from lightning_recon.io.images.opening import open_images
    from lightning_recon.io.mri.fastmri import FastMriFile
    from lightning_recon.io.raw_formats import FASTMRI
    from lightning_recon.io.writers import require_output, write_scan
    from lightning_recon.physics.cone_simulation import ConeProtocol
    from lightning_recon.physics.emission.simulation import EmissionProtocol
    from lightning_recon.physics.mri.simulated_shots import NonCartesianProtocol
    from lightning_recon.physics.simulation import CtProtocol, KSpaceProtocol, MriProtocol
    from lightning_recon.preparation.hints import Hints
    from lightning_recon.preparation.loading import open_scans
    from lightning_recon.preparation.notes import log_notes
    from lightning_recon.preparation.simulation import (
        simulate,
        simulate_emission,
        undersample,
        undersample_fastmri,
    )

    own: tuple[str, ...] = _CT if args.views is not None else _MRI if args.trajectory is None else _SHOTS
    if args.emission is not None:
        own = _EMISSION
    given = {name: value for name, value in vars(args).items() if value is not None}
    if stray := [name for name in (*_CT, *_MRI, *_SHOTS, *_EMISSION) if name in given and name not in own]:
        flag = f"--{stray[0].replace('_', '-')}"
        if own is _CT and stray[0] in _EMISSION:
            raise InputError(f"{flag} is for PET and SPECT; add --emission, or leave it out")
        raise InputError(f"{flag} does not go with --{own[0]}; leave it out")
    if own is _EMISSION and args.snr is not None:
        raise InputError("--snr does not go with --emission, whose noise is Poisson; give --counts")
    if own is _CT and args.pixel is not None and args.cone is None:
        raise InputError("--pixel is for a cone beam; add --cone, or leave it out")
    if own is _SHOTS and args.shots is None:
        raise InputError("--trajectory needs the number of spokes or arms; add --shots")
    if args.coils is not None and (args.axes or FASTMRI.recognises(args.images)):
        raise InputError("k-space keeps its own coils; leave out --coils")
    kind = {
        _CT: ConeProtocol if args.cone else CtProtocol,
        _MRI: MriProtocol,
        _SHOTS: NonCartesianProtocol,
        _EMISSION: EmissionProtocol,
    }[own]
    settings = [name for name in (*own, "snr") if name in given and name not in ("axes", "attenuation_map")]
    protocol = kind(**{name: given[name] for name in settings})
    map_file = None if args.attenuation_map in (None, "water", "none") else Path(args.attenuation_map)
    require_output(args.output, args.overwrite, [args.images, *filter(None, [map_file])], HDF5)
    seed = args.seed or 0
    if isinstance(protocol, EmissionProtocol):
        attenuation: Any = open_images(map_file) if map_file else args.attenuation_map or "water"
        scans = simulate_emission(
            open_images(args.images, args.key, args.series), protocol, seed, attenuation
        )
    elif isinstance(protocol, KSpaceProtocol) and args.axes:
        # A mean over time taken now would hold the samples that are about to be left out.
        hints = Hints(axes=args.axes, key=args.key, skip="time-calibration")
        scans = undersample(open_scans(args.images, hints), protocol, seed)
    elif isinstance(protocol, KSpaceProtocol) and FASTMRI.recognises(args.images):
        file = FastMriFile(args.images)
        if file.is_undersampled:
            raise InputError(f"{args.images} is already undersampled; run `reconstruct` on it")
        scans = undersample_fastmri(file, protocol, args.seed)
    else:
        scans = simulate(open_images(args.images, args.key, args.series), protocol, seed)
    write_scan(args.output, scans)
    log_notes(scans.first)
    log.info("wrote %s: data of shape %s", args.output, (*scans.leading_shape, *scans.first.data.shape))
