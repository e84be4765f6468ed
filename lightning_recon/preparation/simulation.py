"""Simulated scans of files: measuring a volume of images, and undersampling measured k-space."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import repeat
from typing import Literal

import numpy as np
import torch

from lightning_recon.errors import InputError
from lightning_recon.io.images.opening import physical
from lightning_recon.io.limits import require_holdable
from lightning_recon.io.mri.fastmri import FastMriFile
from lightning_recon.io.stack import Stack
from lightning_recon.physics.cone_simulation import ConeProtocol
from lightning_recon.physics.emission.simulation import FIELD_OF_VIEW, EmissionProtocol
from lightning_recon.physics.intensity import WATER_PER_MM
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol, KSpaceProtocol, ScanProtocol
from lightning_recon.physics.stream import ScanStream
from lightning_recon.preparation.loading import open_scans
from lightning_recon.preparation.notes import Notes, with_notes

_CUBIC = 0.01
"""Voxels whose sides differ by less than this share are cubes."""


def simulate(stack: Stack, protocol: ScanProtocol, seed: int) -> ScanStream:
    """Measure a volume so that its reconstruction comes back in the volume's units and place."""
    if stack.hounsfield and not isinstance(protocol, CtProtocol):
        raise InputError(f"{stack.path} is CT in HU, so it has no k-space; simulate it with --views")
    frame = Frame(stack.affine, WATER_PER_MM if stack.hounsfield else None)

    def images() -> Iterator[torch.Tensor]:
        return (physical(torch.from_numpy(image), stack) for image in stack)

    if not isinstance(protocol, ConeProtocol):
        return ScanStream(stack.shape[:-2], lambda: protocol.measure_slices(images, frame, seed))
    if len(stack.shape) != 3:
        raise InputError(f"{stack.path} has shape {stack.shape}; give one volume for --cone, or use --fan")
    require_holdable(stack.path, stack.shape)
    scans, notes = ScanStream.of(next(protocol.measure_slices(images, frame, seed))), Notes()
    if stack.affine is not None and np.ptp(np.log(np.linalg.norm(stack.affine[:3, :3], axis=0))) > _CUBIC:
        notes.warn(
            "The voxels are not cubes, but are projected as if they were. The result keeps their spacing."
        )
    return with_notes(scans, notes)


def simulate_emission(
    stack: Stack,
    protocol: EmissionProtocol,
    seed: int,
    attenuation: Stack | Literal["water", "none"] = "water",
) -> ScanStream:
    """Count the emissions from a volume of activity. `attenuation` may be maps, in HU or per millimetre."""
    if stack.hounsfield:
        raise InputError(
            f"{stack.path} is CT in HU, not activity; give it as --attenuation-map, beside the activity"
        )
    shape, frame, notes = stack.shape[-2:], Frame(stack.affine), Notes()
    pixel = protocol.pixel_size(shape, frame)
    if stack.affine is None and protocol.pixel is None:
        notes.add(
            f"The image is taken as {FIELD_OF_VIEW:g} mm wide, with pixels of {pixel:.3g} mm; --pixel changes that."
        )
    if stack.affine is None:
        frame = Frame(np.diag([-pixel, -pixel, pixel, 1]))
    if attenuation == "water":
        notes.add(
            "The attenuation is that of water inside the activity's outline; --attenuation-map changes that."
        )
    elif isinstance(attenuation, Stack):
        _check_maps(attenuation, stack, notes)

    def images() -> Iterator[torch.Tensor]:
        return map(torch.from_numpy, stack)

    def maps() -> Iterator[torch.Tensor]:
        if not isinstance(attenuation, Stack):
            return repeat(torch.zeros(shape))
        values = map(torch.from_numpy, attenuation if len(attenuation) > 1 else repeat(attenuation[0]))
        return map(protocol.from_hounsfield, values) if attenuation.hounsfield else values

    given = None if attenuation == "water" else maps
    return with_notes(
        ScanStream(stack.shape[:-2], lambda: protocol.measure_slices(images, frame, seed, given)), notes
    )


def _check_maps(maps: Stack, activity: Stack, notes: Notes) -> None:
    """Refuse attenuation maps that are not on the activity's grid, and note how they are read."""
    if maps.shape[-2:] != activity.shape[-2:] or len(maps) not in (1, len(activity)):
        raise InputError(
            f"{maps.path} has shape {maps.shape}, and the activity {activity.shape}; resample it to that grid, "
            "or give one slice for all"
        )
    unit = "HU, and scaled to the photons' energy" if maps.hounsfield else "attenuation per millimetre"
    notes.add(f"The values of {maps.path.name} are taken as {unit}.")
    if maps.affine is not None and activity.affine is not None:
        theirs, own = maps.affine[:3, :2], activity.affine[:3, :2]
        if not np.allclose(theirs, own, rtol=_CUBIC, atol=_CUBIC):
            notes.warn(
                "The attenuation map's pixels differ in size or direction from the activity's, and are not resampled."
            )


def undersample(scans: ScanStream, protocol: KSpaceProtocol, seed: int | tuple[int, ...]) -> ScanStream:
    """Keep the part of measured k-space that `protocol` samples."""
    return replace(scans, slices=lambda: protocol.undersample(scans.slices(), seed))


def undersample_fastmri(file: FastMriFile, protocol: KSpaceProtocol, seed: int | None = None) -> ScanStream:
    """Return a fastMRI file's k-space, undersampled by `protocol` unless the file has a mask of its own.

    As in fastMRI, the file's name seeds the mask, unless `seed` is given.
    """
    scans = open_scans(file.path)
    if file.is_undersampled:
        return scans
    return undersample(scans, protocol, tuple(map(ord, file.path.name)) if seed is None else seed)
