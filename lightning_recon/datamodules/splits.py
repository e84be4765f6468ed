"""Which slices train and which validate. No patient is on both sides."""

import logging

import numpy as np

from lightning_recon.datamodules.folders import require_readable
from lightning_recon.datamodules.volume import Volume
from lightning_recon.errors import InputError

Slices = list[tuple[Volume, int]]
log = logging.getLogger(__name__)


def split(volumes: list[Volume], val_fraction: float, seed: int) -> tuple[Slices, Slices]:
    """Follow train and val folders where there are both; otherwise hold out a share of the patients."""
    require_readable(volumes)
    usable = [volume for volume in volumes if volume.images is not None and volume.part != "test"]
    if not usable:
        raise InputError("training needs images or fully sampled k-space, and the data hold neither")
    held_out = [volume for volume in usable if volume.part == "val"]
    if 0 < len(held_out) < len(usable):
        return _slices([volume for volume in usable if volume.part != "val"]), _slices(held_out)
    patients = sorted({volume.patient for volume in usable})
    if len(patients) == 1:
        log.warning("the data hold one patient, so validation uses that patient's last slices")
        slices = _slices(usable)
        count = max(1, round(len(slices) * val_fraction))
        return slices[:-count] or slices, slices[-count:]
    count = min(max(1, round(len(patients) * val_fraction)), len(patients) - 1)
    chosen = set(np.random.default_rng(seed).choice(patients, count, replace=False))
    return (
        _slices([volume for volume in usable if volume.patient not in chosen]),
        _slices([volume for volume in usable if volume.patient in chosen]),
    )


def _slices(volumes: list[Volume]) -> Slices:
    return [(volume, index) for volume in volumes for index in range(len(volume.images or ()))]
