"""Which slices train and which validate. No patient is on both sides."""

import filecmp
import logging
from collections import defaultdict
from pathlib import Path

import numpy as np

from lightning_recon.datamodules.folders import require_readable
from lightning_recon.datamodules.volume import Volume
from lightning_recon.errors import InputError
from lightning_recon.io.images.dicom.series import DicomSeries

Slices = list[tuple[Volume, int]]
_MOST_LISTED = 5
log = logging.getLogger(__name__)


def split(volumes: list[Volume], val_fraction: float, seed: int) -> tuple[Slices, Slices]:
    """Return the training and the validation slices.

    Train and val folders decide where there are both. Otherwise a share of the patients is held out.
    """
    require_readable(volumes)
    usable = [volume for volume in volumes if volume.images is not None and volume.part != "test"]
    if not usable:
        raise InputError(
            "training needs images or fully sampled k-space outside the test folders, and the data hold neither"
        )
    tested = [volume for volume in volumes if volume.part == "test"]
    held_out = [volume for volume in usable if volume.part == "val"]
    if not 0 < len(held_out) < len(usable):
        patients = sorted({volume.patient for volume in usable})
        if len(patients) == 1:
            _require_apart(usable, tested)
            log.warning("the data hold one patient, so validation uses that patient's last slices")
            slices = _slices(usable)
            count = max(1, round(len(slices) * val_fraction))
            return slices[:-count] or slices, slices[-count:]
        count = min(max(1, round(len(patients) * val_fraction)), len(patients) - 1)
        chosen = set(np.random.default_rng(seed).choice(patients, count, replace=False))
        held_out = [volume for volume in usable if volume.patient in chosen]
    validated = set(held_out)
    trained = [volume for volume in usable if volume not in validated]
    _require_apart(trained, held_out + tested)
    return _slices(trained), _slices(held_out)


def describe_split(volumes: list[Volume], training: Slices, validation: Slices) -> list[str]:
    """Return a line on each side of the split, one on the volumes left out, and one on names that both sides have."""
    lines, used = [], set[Volume]()
    patients: list[set[str]] = []
    for side, slices in (("training", training), ("validation", validation)):
        own = {volume for volume, _ in slices}
        used |= own
        patients.append({volume.patient for volume in own})
        counts = _counted(len(slices), "slice"), _counted(len(own), "volume")
        lines.append(
            f"{side}: {counts[0]} in {counts[1]} of {_counted(len(patients[-1]), 'patient')} ({_listed(patients[-1])})"
        )
    if unused := {volume.name for volume in volumes if volume not in used}:
        lines.append(
            f"left out, as test data or without images: {_counted(len(unused), 'volume')} ({_listed(unused)})"
        )
    if training[-1][0] is not validation[0][0] and (shared := patients[0] & patients[1]):
        lines.append(f"on both sides by name alone, and taken to be different patients: {_listed(shared)}")
    return lines


def _require_apart(trained: list[Volume], held_out: list[Volume]) -> None:
    """Refuse a patient whom files on both sides name, or whose file lies on both sides.

    A file's or folder's name alone proves nothing: many data sets number each part from 1.
    """
    identified = {volume.patient: volume for volume in trained if volume.identified}
    by_file_name = defaultdict(list)
    for volume in trained:
        by_file_name[volume.patient, _first_file(volume).name].append(volume)
    leaks = {}
    for volume in held_out:
        file = _first_file(volume)
        namesakes = by_file_name[volume.patient, file.name] if file.is_file() else []
        copies = (one for one in namesakes if filecmp.cmp(file, _first_file(one), shallow=False))
        if same := (volume.identified and identified.get(volume.patient)) or next(copies, None):
            leaks[volume.patient] = same.paths[0], volume.paths[0]
    if leaks:
        patient, (inside, outside) = next(iter(leaks.items()))
        others = f", as are {_listed(set(leaks) - {patient})}" if len(leaks) > 1 else ""
        raise InputError(
            f"patient {patient} is both trained on ({inside}) and held out ({outside}){others}; "
            "move all of a patient's files to one side"
        )


def _first_file(volume: Volume) -> Path:
    return volume.images.files[0] if isinstance(volume.images, DicomSeries) else volume.paths[0]


def _slices(volumes: list[Volume]) -> Slices:
    return [(volume, index) for volume in volumes for index in range(len(volume.images or ()))]


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _listed(names: set[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(sorted(names)[:_MOST_LISTED]) + more
