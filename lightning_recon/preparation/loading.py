"""Opening measurements in any format."""

import re
from pathlib import Path

import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io.images.opening import BART, HDF5, MATLAB, FileSeries, open_images, picture_files
from lightning_recon.io.mri.fastmri import FastMriFile
from lightning_recon.io.stack import extension
from lightning_recon.io.stored import hdf5
from lightning_recon.physics.ct.transform import Angles
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.stream import ScanStream
from lightning_recon.preparation.ct.pipeline import CT_HINTS, Sinograms
from lightning_recon.preparation.ct.projections import Frames, corrected
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.pipeline import kspace_scans

_FIELD_NAMES = {"flat": re.compile("flat|white", re.IGNORECASE), "dark": re.compile("dark", re.IGNORECASE)}


def load(
    path: str | Path,
    *,
    angles: str | Angles | None = None,
    size: int | tuple[int, int] | None = None,
    center: float | str | None = None,
    fan: tuple[float, float] | None = None,
    axes: str | None = None,
    key: str | None = None,
    flat: str | Path | None = None,
    dark: str | Path | None = None,
    rings: bool = False,
) -> Scan:
    """Read measurements in any format, whole. The keywords say what the file does not.

    Args:
        angles: radians; or text, as on the command line: "START:STOP" or a file, both in degrees.
        size: the image's side or (H, W); by default the bin count.
        center: the detector column of the rotation axis, or "auto".
        fan: distances from the axis to the source and to the detector, in pixels. A bin is one pixel wide.
        axes: the names of k-space's axes where it has more than two, such as "coil,y,x".
        key: which array of a file that holds several.
        flat: flat fields. With them the input is projections of counts, `(views, rows, bins)`.
        dark: dark fields.
        rings: remove ring artefacts.
    """
    return open_scans(Path(path), Hints(angles, size, center, fan, axes, key, flat, dark, rings)).read()


def describes_itself(path: Path) -> bool:
    """Whether `path` holds measurements together with their geometry."""
    if extension(path) in HDF5:
        return hdf5.hdf5_format(path) in (hdf5.SCAN, hdf5.FASTMRI, hdf5.EXCHANGE)
    if extension(path) == MATLAB:
        from lightning_recon.io.ct.helsinki import helsinki_struct

        return helsinki_struct(path) is not None
    return False


def open_scans(path: Path, hints: Hints = Hints()) -> ScanStream:  # noqa: B008 (frozen)
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    if describes_itself(path):
        return _self_described(path, hints)

    fields, files = _fields(hints), picture_files(path) if path.is_dir() else []
    for name, pattern in _FIELD_NAMES.items():
        if named := [file for file in files if pattern.search(file.relative_to(path).as_posix())]:
            fields[name] = fields[name] or Frames.of(FileSeries(path, named))
            files = [file for file in files if file not in named]
    stack = FileSeries(path, files) if files else open_images(path, hints.key)
    if stack.kind in ("DICOM", "HDF5") or stack.hounsfield:
        raise InputError(f"{path} holds images, not measurements; run `simulate` on it first")
    if np.iscomplexobj(next(iter(stack))):
        hints.allow(f"{path} is complex, so it is k-space", "axes", "key")
        if extension(path) in BART:
            from lightning_recon.io.containers.cfl import BartFile

            file = BartFile(path)
            return kspace_scans(path, file.shape, file.kspace(), hints.axes or file.axes)
        return kspace_scans(path, stack.shape, stack.part, hints.axes)
    if fields["flat"] is None:
        hints.allow(f"{path} is real and has no flat fields, so it is a sinogram", *CT_HINTS, "key")
        return Sinograms.bare(stack).scans(hints)
    hints.allow(f"{path} holds projections", *CT_HINTS, "key", "flat", "dark")
    return corrected(path, Frames.of(stack), fields["flat"], fields["dark"]).scans(hints)


def _fields(hints: Hints) -> dict[str, Frames | None]:
    given = {"flat": hints.flat, "dark": hints.dark}
    return {
        name: None if path is None else Frames.of(open_images(Path(path))) for name, path in given.items()
    }


def _self_described(path: Path, hints: Hints) -> ScanStream:
    reason = f"{path} describes its own geometry"
    if extension(path) == MATLAB:
        from lightning_recon.io.ct.helsinki import helsinki_struct, open_helsinki

        hints.allow(reason, "size", "center", "rings")
        return open_helsinki(path, str(helsinki_struct(path))).scans(hints)
    kind = hdf5.hdf5_format(path)
    if kind == hdf5.EXCHANGE:
        from lightning_recon.io.ct.exchange import open_exchange

        hints.allow(reason, *CT_HINTS, "flat", "dark")
        return open_exchange(path, *_fields(hints).values()).scans(hints)
    hints.allow(reason)
    return hdf5.open_scan(path) if kind == hdf5.SCAN else FastMriFile(path).scans()
