"""Finding the volumes under a folder, and whose they are."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

from lightning_recon.datamodules.fastmri_index import index_fastmri
from lightning_recon.datamodules.layout import Layout
from lightning_recon.datamodules.names import with_unique_names
from lightning_recon.datamodules.volume import Volume
from lightning_recon.errors import InputError
from lightning_recon.io.extensions import (
    ANY_HDF5,
    ISMRMRD,
    MATLAB,
    MRC,
    NIFTI,
    NIKON,
    NUMPY,
    PHOENIX,
    PNG,
    SKYSCAN,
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

_BY_EXTENSION = (*NUMPY, *NIFTI, *ANY_HDF5, *ISMRMRD, *MRC, MATLAB, ".cfl")
_NO_IDENTITY = re.compile(
    r"(?:anon(?:ymous|ymi[sz]ed)?|unknown|none|removed|patient|name|id|x|[0\W_])*", re.IGNORECASE
)
"""What anonymisers put in place of every patient's name or number."""


def find_volumes(root: Path, measurements: bool = False, cone: bool = False) -> list[Volume]:
    """Images and measurements at any depth. A file that cannot be read becomes a volume with a `fault`.

    Args:
        measurements: bare arrays are sinograms, projections or k-space, and not images.
        cone: they are of a cone beam, so that pictures in `root` itself belong together too.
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
    # A cone-beam scanner's folder is one scan, whatever thumbnails and slices lie in it or below it.
    scanners = _scanner_folders(files)
    named = [
        path
        for path in files
        if extension(path) in _BY_EXTENSION or (extension(path) == TWIX and _is_raw(path))
    ]
    pictures = [path for path in files if extension(path) in TIFF + PNG and scanners.isdisjoint(path.parents)]
    # Many pictures in a folder are the slices of one volume.
    counts = Counter(path.parent for path in pictures)
    named += dict.fromkeys(
        path.parent if counts[path.parent] > 1 and (cone or path.parent != base) else path
        for path in pictures
    )
    named += [root] if scanners and root.is_file() else sorted(scanners, key=numeric_order)
    layout, indexed = Layout(base, files), index_fastmri(named)
    volumes = [
        volume
        for path in named
        for volume in _volumes_or_fault(
            path, layout, partial(_from_file, path, layout, measurements, indexed.get(path))
        )
    ]
    folders = defaultdict(list)
    for path in files:
        if extension(path) not in _BY_EXTENSION + TIFF + PNG and is_dicom(path):
            folders[path.parent].append(path)
    for folder, members in folders.items():
        volumes += _volumes_or_fault(folder, layout, partial(_from_dicom, members, layout))
    if not volumes:
        raise InputError(f"{root} holds no image or scan in a known format; check the data path")
    return with_unique_names(volumes)


def _scanner_folders(files: list[Path]) -> set[Path]:
    """Return the folders with a cone beam's geometry file, but not those of slices that lie inside a scan's."""
    found = {path.parent for path in files if extension(path) in (NIKON, PHOENIX, SKYSCAN) and _is_raw(path)}
    with_pictures = found & {path.parent for path in files if extension(path) in TIFF + PNG}
    return {folder for folder in found if with_pictures.isdisjoint(folder.parents)}


def _is_raw(path: Path) -> bool:
    """Return whether a file is a scanner's. Many other programs name their files `.dat` or `.log` too."""
    try:
        return describes_itself(path)
    except InputError:  # It cannot be opened, which is reported as the volume's fault.
        return True


def _volumes_or_fault(path: Path, layout: Layout, find: Callable[[], list[Volume]]) -> list[Volume]:
    """Return the volumes that `find` gives or, if `path` cannot be read, one volume with that `fault`."""
    try:
        return find()
    except InputError as error:
        part, names = layout.place(path)
        return [Volume("_".join(names), names[0], None, None, path, part, str(error))]


def require_readable(volumes: list[Volume]) -> list[Volume]:
    """Return the volumes, or raise the first one's `fault`: for work that must not quietly leave data out."""
    for volume in volumes:
        if volume.fault is not None:
            raise InputError(volume.fault)
    return volumes


def _from_file(path: Path, layout: Layout, measurements: bool, file: FastMriFile | None) -> list[Volume]:
    """Return a file's volume. `file` is its entry in the fastMRI index, if it has one."""
    part, names = layout.place(path)
    name = "_".join(names)
    if file is not None or FASTMRI.recognises(path):
        file = FastMriFile(path) if file is None else file
        identified = file.patient != path.stem and not _NO_IDENTITY.fullmatch(file.patient)
        patient = file.patient if identified else path.stem
        return [
            Volume(
                names[-1],
                patient,
                "mri",
                None if file.is_undersampled else file,
                file,
                part,
                identified=identified,
            )
        ]
    if measurements or describes_itself(path):
        return [Volume(name, names[0], None, None, path, part)]
    images = open_images(path)
    return [Volume(name, names[0], images.modality, images, part=part)]


def _from_dicom(files: list[Path], layout: Layout) -> list[Volume]:
    return [_from_series(series, layout) for series in find_series(files)]


def _from_series(series: DicomSeries, layout: Layout) -> Volume:
    part, names = layout.place(series.path)
    identities = (series.patient_id, series.patient_name)
    patient = next((one for one in identities if not _NO_IDENTITY.fullmatch(one)), None)
    return Volume(
        "_".join(names), patient or names[0], series.modality, series, part=part, identified=bool(patient)
    )
