"""From a cone beam's projections to its scan. Each detector row passes through the steps of 2-D CT."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.physics.ct.cone.beam import ConeBeam
from lightning_recon.physics.ct.cone_scan import ConeScan, Row, slices_crossed
from lightning_recon.physics.scan import Frame
from lightning_recon.preparation.ct.angles import set_angles
from lightning_recon.preparation.ct.beam import bin_at_axis
from lightning_recon.preparation.ct.cone.geometry import align
from lightning_recon.preparation.ct.cone.source_row import checked_source_row
from lightning_recon.preparation.ct.field_of_view import set_field_of_view
from lightning_recon.preparation.ct.flat_field import line_integral_rows
from lightning_recon.preparation.ct.rings import remove_rings
from lightning_recon.preparation.ct.shadow import Shadow
from lightning_recon.preparation.ct.sinograms import Sinograms, read_samples, sinograms_of
from lightning_recon.preparation.ct.zingers import remove_zingers
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes

_SURVEY_VIEWS = 180
"""About this many views are read to find the alignment: two degrees apart, or closer in a short scan."""
_MOST_GROWTH = 3.0
"""The factor by which the voxels to solve for grow if the object leaves the detector at its sides and both ends."""
_FAINT_END = 0.1
"""The object goes on beyond an end of the detector if that row sees this share of what the fullest one sees."""


def provisional_cone(acquisition: Acquisition) -> ConeScan:
    """Return a scan with the least sizes that these projections can have, without reading any."""
    least = sinograms_of(acquisition, lambda _: iter(()), Hints())
    return replace(_scan(replace(least, angles=np.zeros(least.shape[1]))), growth=_MOST_GROWTH)


def prepare_cone(acquisition: Acquisition, hints: Hints, notes: Notes) -> ConeScan:
    """Return the scan of `(views, rows, bins)` projections, as the whole volume at the detector's resolution."""
    hints = replace(hints, size=None, slices=None)
    sinograms = line_integral_rows(acquisition, hints, notes)
    for step in (remove_zingers, read_samples, set_angles):
        sinograms = step(sinograms, hints, notes)
    every = math.ceil(acquisition.data.shape[0] / _SURVEY_VIEWS)
    thinned = _thinned(sinograms, every, hints)
    sinograms = align(sinograms, thinned, hints, notes)
    angles = np.asarray(sinograms.angles)[::every]
    thinned = replace(thinned, angles=angles, center=sinograms.center, tilt=sinograms.tilt)
    acquisition = replace(acquisition, center_row=checked_source_row(_scan(thinned), hints, notes))
    sinograms, thinned = (replace(one, acquisition=acquisition) for one in (sinograms, thinned))
    center = None if sinograms.center is None else round(sinograms.center, 2)
    for step in (remove_rings, set_field_of_view):
        sinograms = step(sinograms, hints, notes)
    scan = _with_room_for_ends(_scan(sinograms), thinned, hints)
    return replace(scan, origin=notes.origin(acquisition.path, center=center), thinned=_scan(thinned))


def _thinned(sinograms: Sinograms, every: int, hints: Hints) -> Sinograms:
    """Return the line integrals of every so many views, for which no other picture is read."""
    whole = sinograms.acquisition
    part = replace(
        whole,
        data=whole.data.selected(np.arange(0, whole.data.shape[0], every)),
        flat_positions=None if whole.flat_positions is None else whole.flat_positions / every,
    )
    try:
        rows = sinograms if every == 1 else line_integral_rows(part, hints, Notes())
    except InputError:  # Faint air may show only in other views.
        rows = sinograms.mapped(lambda _, sinogram, weights: (sinogram[::every], None))
    shape = (sinograms.shape[0], part.data.shape[0], sinograms.shape[2])
    return replace(rows, shape=shape, angles=np.asarray(sinograms.angles)[::every])


def _scan(sinograms: Sinograms) -> ConeScan:
    """Return the volume that the detector's middle faces, in voxels as wide as its pixels are at the axis."""
    acquisition, (rows, _, bins) = sinograms.acquisition, sinograms.shape
    assert acquisition.distances is not None
    assert sinograms.angles is not None
    voxel, middle = bin_at_axis(acquisition), (rows - 1) / 2
    center_row = middle if acquisition.center_row is None else acquisition.center_row
    operator = ConeBeam(
        (rows, *(sinograms.grid or (bins, bins))),
        sinograms.angles,
        (rows, bins),
        *acquisition.distances,
        acquisition.bin_width or 1.0,
        voxel,
        center=sinograms.axis_column + (center_row - middle) * math.tan(sinograms.tilt),
        center_row=center_row,
        center_slice=center_row,
        tilt=sinograms.tilt,
    )

    def read(numbers: Sequence[int]) -> Iterator[Row]:
        for sinogram, weights in sinograms.read(numbers):
            yield torch.from_numpy(sinogram), None if weights is None else torch.from_numpy(weights)

    affine = None if acquisition.bin_width is None else np.diag([-voxel, -voxel, voxel, 1])
    return ConeScan(operator, read, Frame(affine, crop=sinograms.crop))


def _with_room_for_ends(scan: ConeScan, sinograms: Sinograms, hints: Hints) -> ConeScan:
    """Return the scan with more slices to solve for at each end at which the object leaves the cone.

    The outer rays go on rising beyond the axis. What they meet there would otherwise brighten the last slices.
    """
    if hints.skips("field-of-view"):
        return scan
    depth, *plane = scan.operator.image_shape
    rows = sorted({0, depth // 4, depth // 2, 3 * depth // 4, depth - 1})
    seen = [float(Shadow.of(sinogram).depth.mean()) for sinogram, _ in sinograms.read(rows)]
    crossed = slices_crossed(scan.operator)
    before, after = (
        max(0, beyond) * (end > _FAINT_END * max(seen))
        for beyond, end in ((-crossed.start, seen[0]), (crossed.stop - depth, seen[-1]))
    )
    if not before + after:
        return scan
    operator = scan.operator.changed(
        volume_shape=(before + depth + after, *plane),
        center_slice=scan.operator.geometry.center_slice + before,
    )
    return replace(scan, operator=operator, frame=replace(scan.frame, slices=(before, before + depth, 1)))
