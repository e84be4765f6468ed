"""Labelling the volumes in a DICOM file or folder, and opening the one that `--series` names."""

from pathlib import Path

from lightning_recon.errors import InputError, SeveralSeries
from lightning_recon.io.images.dicom.frames import is_dicom
from lightning_recon.io.images.dicom.series import DicomSeries, gather_series
from lightning_recon.io.images.dicom.volumes import lies_at_one_position, split_in_time

_MOST_LISTED = 12
"""A refusal is one line, and a time series may have hundreds of volumes."""


def open_dicom(path: Path, wanted: str | None = None) -> DicomSeries:
    """Return a volume, or a file's only image as `(H, W)`.

    `wanted` is a series' number, UID or description. The volumes of series 5 are 5.1, 5.2 and so on.
    """
    source = path.parent if path.name == "DICOMDIR" else path
    files = [path]
    if source.is_dir():
        files = sorted(file for file in source.rglob("[!.]*") if file.is_file() and is_dicom(file))
    if not (found := gather_series(files)):
        raise InputError(f"{path} holds no DICOM image; give a DICOM series or an image file")
    volumes: dict[str, DicomSeries] = {}
    matches: dict[str, DicomSeries] = {}
    for label, series in zip(_labels(found), found, strict=True):
        own = _numbered(label, series.volumes())
        volumes |= own
        if wanted in (None, label, series.uid, series.description):
            matches |= own
    if wanted is not None and not matches:
        matches = {
            label: one for label, one in (volumes | _single_frames(volumes)).items() if label == wanted
        }
    if len(matches) != 1:
        raise _ask_for_one(path, matches or volumes, wanted if matches else None)
    (chosen,) = matches.values()
    if source.is_file() and len(chosen) == 1:
        chosen.shape = chosen.shape[-2:]
    chosen.warn_if_uneven()
    return chosen


def _labels(found: list[DicomSeries]) -> list[str]:
    """Return the series' numbers or, where those repeat or are missing, their places in the list."""
    numbers = [series.number for series in found]
    if all(numbers) and len(set(numbers)) == len(found):
        return numbers
    return [str(place) for place in range(1, len(found) + 1)]


def _numbered(label: str, parts: list[DicomSeries]) -> dict[str, DicomSeries]:
    return {label: parts[0]} if len(parts) == 1 else {f"{label}.{n}": part for n, part in enumerate(parts, 1)}


def _single_frames(volumes: dict[str, DicomSeries]) -> dict[str, DicomSeries]:
    """Return the time points of each slice that is followed over time, which otherwise opens as one stack."""
    frames: dict[str, DicomSeries] = {}
    for label, volume in volumes.items():
        if lies_at_one_position(volume.group.frames):
            frames |= _numbered(
                label, [DicomSeries(volume.header, one) for one in split_in_time(volume.group)]
            )
    return frames


def _ask_for_one(path: Path, volumes: dict[str, DicomSeries], within: str | None) -> SeveralSeries:
    listing = {
        label: ", ".join([one.description or one.path.name, *one.group.traits, f"{len(one)} slices"])
        for label, one in volumes.items()
    }
    entries = [f"{label} ({text})" for label, text in listing.items()]
    if len(entries) > _MOST_LISTED:
        entries[_MOST_LISTED:] = ["and more that `info` lists"]
    holds = f"{len(volumes)} series" if within is None else f"{len(volumes)} volumes as series {within}"
    error = SeveralSeries(f"{path} holds {holds}: {', '.join(entries)}; name one with --series")
    error.listing = listing
    return error
