"""Keeping apart the outputs of volumes that share a name."""

import os
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

from lightning_recon.datamodules.volume import Volume
from lightning_recon.io.extensions import extension
from lightning_recon.io.images.dicom.series import DicomSeries


def with_unique_names(volumes: list[Volume]) -> list[Volume]:
    """Return the volumes, with a folder put before each name that is shared, as in `multicoil_val/file1`.

    The name itself never changes, because a fastMRI submission needs it.
    """
    volumes = _prefixed_by_folder(volumes)
    namesakes = defaultdict(list)
    for volume in volumes:
        namesakes[volume.name].append(volume)
    renamed = {}
    for group in (group for group in namesakes.values() if len(group) > 1):
        labels = [_label(volume) for volume in group]
        if len(set(labels)) < len(group):
            labels = [f"volume_{number}" for number in range(1, len(group) + 1)]
        for volume, label in zip(group, labels, strict=True):
            name = Path(volume.name)
            renamed[volume] = replace(volume, name=(name.parent / label / name.name).as_posix())
    return [renamed.get(volume, volume) for volume in volumes]


def _prefixed_by_folder(volumes: list[Volume]) -> list[Volume]:
    """Name all the volumes of a folder after it if one has a namesake elsewhere, so that they stay together.

    A namesake in a train folder renames only that folder, which `test` and `predict` leave out.
    """
    folders = [volume.paths[-1].absolute().parent for volume in volumes]
    places = {(volume.name, folder, volume.part) for volume, folder in zip(volumes, folders, strict=True)}
    everywhere = Counter(name for name, _, _ in places)
    outside_training = Counter(name for name, _, part in places if part != "train")
    crowded = {
        folder
        for name, folder, part in places
        if (everywhere if part == "train" else outside_training)[name] > 1
    }
    if not crowded:
        return volumes
    common = os.path.commonpath(list(set(folders)))
    return [
        replace(volume, name=(folder.relative_to(common) / volume.name).as_posix())
        if folder in crowded
        else volume
        for volume, folder in zip(volumes, folders, strict=True)
    ]


def _label(volume: Volume) -> str:
    """Return what may tell a volume from its namesakes in the same folder."""
    if isinstance(volume.images, DicomSeries):
        number = volume.images.number
        return f"series_{number}" if number.isdecimal() else "series"
    return extension(volume.paths[-1]).lstrip(".") or "folder"
