"""Finding the volumes under a folder, and whose they are."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from lightning_recon.datamodules.volume import Volume
from lightning_recon.errors import InputError
from lightning_recon.io.extensions import (
    ANY_HDF5,
    ISMRMRD,
    MATLAB,
    MRC,
    NIFTI,
    NUMPY,
    PNG,
    TIFF,
    TWIX,
    extension,
)
from lightning_recon.io.images.dicom.frames import is_dicom
from lightning_recon.io.images.dicom.series import DicomSeries, find_series
from lightning_recon.io.images.opening import open_images
from lightning_recon.io.mri.fastmri import FastMriFile
from lightning_recon.io.raw_formats import FASTMRI
from lightning_recon.io.stack import numeric_order
from lightning_recon.preparation.loading import describes_itself

_PART = re.compile(r"(?:.*_)?(train|val|test|challenge)(?:ing|idation)?(?:_v\d)?", re.IGNORECASE)
_BY_EXTENSION = (*NUMPY, *NIFTI, *ANY_HDF5, *ISMRMRD, *MRC, MATLAB, ".cfl")
_NO_IDENTITY = ("", "anonymous", "anon", "anonymized", "unknown")


def find_volumes(root: Path, measurements: bool = False) -> list[Volume]:
    """Images and measurements at any depth. A file that cannot be read becomes a volume with a `fault`.

    Args:
        measurements: bare arrays are sinograms, projections or k-space, and not images.
    """
    if not root.exists():
        raise InputError(f"{root} does not exist; check the data path")
    base = root.parent if root.is_file() else root
    everything = [root] if root.is_file() else sorted(root.rglob("[!.]*"), key=numeric_order)
    files = [
        path
        for path in everything
        if path.is_file() and not any(n[0] == "." for n in path.relative_to(base).parts[:-1])
    ]
    named = [path for path in files if extension(path) in _BY_EXTENSION or _is_twix(path)]
    pictures = [path for path in files if extension(path) in TIFF + PNG]
    # Many pictures in a folder are the slices of one volume.
    counts = Counter(path.parent for path in pictures)
    named += dict.fromkeys(
        path.parent if counts[path.parent] > 1 and path.parent != base else path for path in pictures
    )
    volumes = [
        volume
        for path in named
        for volume in _guarded(path, base, partial(_from_file, path, base, measurements))
    ]
    folders = defaultdict(list)
    for path in files:
        if extension(path) not in _BY_EXTENSION + TIFF + PNG and is_dicom(path):
            folders[path.parent].append(path)
    for folder, members in folders.items():
        volumes += _guarded(folder, base, partial(_from_dicom, members, base))
    if not volumes:
        raise InputError(f"{root} holds no image or scan in a known format; check the data path")
    return with_unique_names(volumes)


def _is_twix(path: Path) -> bool:
    """Return whether a file is Siemens raw data. Many other programs name their files `.dat` too."""
    try:
        return extension(path) == TWIX and describes_itself(path)
    except InputError:  # It cannot be opened, which is reported as the volume's fault.
        return True


def _guarded(path: Path, root: Path, find: Callable[[], list[Volume]]) -> list[Volume]:
    try:
        return find()
    except InputError as error:
        part, names = _place(path, root)
        return [Volume("_".join(names), names[0], None, None, path, part, str(error))]


def require_readable(volumes: list[Volume]) -> list[Volume]:
    """For work that must not quietly leave some data out."""
    for volume in volumes:
        if volume.fault is not None:
            raise InputError(volume.fault)
    return volumes


def with_unique_names(volumes: list[Volume]) -> list[Volume]:
    totals, seen = Counter(volume.name for volume in volumes), Counter[str]()
    renamed = []
    for volume in volumes:
        seen[volume.name] += 1
        repeated = totals[volume.name] > 1
        renamed.append(replace(volume, name=f"{volume.name}-{seen[volume.name]}") if repeated else volume)
    return renamed


def _place(path: Path, root: Path) -> tuple[str | None, list[str]]:
    """The part that a path lies in, and its other components without the extension."""
    names = list(path.relative_to(root).parts) or [path.resolve().name]
    if path.is_file():
        names[-1] = names[-1][: len(names[-1]) - len(extension(path))]
    if len(names) > 1 and (match := _PART.fullmatch(names[0])):
        return match[1].lower().replace("challenge", "test"), names[1:]
    return None, names


def _from_file(path: Path, root: Path, measurements: bool) -> list[Volume]:
    part, names = _place(path, root)
    name = "_".join(names)
    if FASTMRI.recognises(path):
        file = FastMriFile(path)
        return [Volume(names[-1], file.patient, "mri", None if file.is_undersampled else file, file, part)]
    if measurements or describes_itself(path):
        return [Volume(name, names[0], None, None, path, part)]
    images = open_images(path)
    return [Volume(name, names[0], images.modality, images, part=part)]


def _from_dicom(files: list[Path], root: Path) -> list[Volume]:
    return [_from_series(series, root) for series in find_series(files)]


def _from_series(series: DicomSeries, root: Path) -> Volume:
    part, names = _place(series.path, root)
    identities = (series.patient_id, series.patient_name)
    patient = next((one for one in identities if one.lower() not in _NO_IDENTITY), names[0])
    return Volume("_".join(names), patient, series.modality, series, part=part)
