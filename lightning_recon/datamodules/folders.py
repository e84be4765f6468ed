"""Finding the volumes under a folder, and whose they are."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from lightning_recon.datamodules.volume import Volume
from lightning_recon.errors import InputError
from lightning_recon.io import hdf5
from lightning_recon.io.dicom import DicomSeries, find_series, is_dicom
from lightning_recon.io.fastmri import FastMriFile
from lightning_recon.io.images import HDF5, MATLAB, NIFTI, NUMPY, open_images
from lightning_recon.io.stack import extension

_PART = re.compile(r"(?:.*_)?(train|val|test|challenge)(?:ing|idation)?(?:_v\d)?", re.IGNORECASE)
_BY_EXTENSION = (*NUMPY, *NIFTI, *HDF5, MATLAB)
_NO_IDENTITY = ("", "anonymous", "anon", "anonymized", "unknown")


def find_volumes(root: Path) -> list[Volume]:
    """Image files, DICOM series, fastMRI files and scan files, at any depth."""
    if not root.exists():
        raise InputError(f"{root} does not exist; check the data path")
    files = [root] if root.is_file() else sorted(p for p in root.rglob("[!.]*") if p.is_file())
    base = root.parent if root.is_file() else root
    named = [path for path in files if extension(path) in _BY_EXTENSION]
    series = find_series(path for path in files if extension(path) not in _BY_EXTENSION and is_dicom(path))
    volumes = [_from_file(path, base) for path in named] + [_from_series(one, base) for one in series]
    if not volumes:
        raise InputError(f"{root} holds no DICOM, NIfTI, .npy, .npz, .mat or .h5 file; check the data path")
    return with_unique_names(volumes)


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


def _from_file(path: Path, root: Path) -> Volume:
    part, names = _place(path, root)
    name = "_".join(names)
    kind = hdf5.hdf5_format(path) if extension(path) in HDF5 else None
    if kind == hdf5.SCAN:
        return Volume(name, names[0], None, None, path, part)
    if kind == hdf5.FASTMRI:
        file = FastMriFile(path)
        return Volume(names[-1], file.patient, "mri", file if file.own_mask is None else None, file, part)
    images = open_images(path)
    return Volume(name, names[0], images.modality, images, part=part)


def _from_series(series: DicomSeries, root: Path) -> Volume:
    part, names = _place(series.path, root)
    identities = (series.patient_id, series.patient_name)
    patient = next((one for one in identities if one.lower() not in _NO_IDENTITY), names[0])
    return Volume("_".join(names), patient, series.modality, series, part=part)
