"""The steps that turn a CT acquisition into scans, in order.

A step takes `(value, hints, notes)` and returns a changed copy of the value, or the value itself.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from lightning_recon.io.acquisition import Acquisition
from lightning_recon.physics.scan import Frame, Scan
from lightning_recon.physics.stream import ScanStream, SizeCheck
from lightning_recon.preparation.ct.angles import check_numbering, set_angles
from lightning_recon.preparation.ct.beam import build_beam, pixel_size, provisional_beam
from lightning_recon.preparation.ct.center import set_center
from lightning_recon.preparation.ct.cone.distances import set_distances
from lightning_recon.preparation.ct.cone.extent import wanted_part
from lightning_recon.preparation.ct.cone.pipeline import prepare_cone, provisional_cone
from lightning_recon.preparation.ct.field_of_view import set_field_of_view
from lightning_recon.preparation.ct.fields import attach_fields
from lightning_recon.preparation.ct.flat_field import line_integral_rows
from lightning_recon.preparation.ct.layout import arrange_axes
from lightning_recon.preparation.ct.rings import remove_rings
from lightning_recon.preparation.ct.sideways import warn_if_sideways
from lightning_recon.preparation.ct.sinograms import Sinograms, read_samples
from lightning_recon.preparation.ct.tilt import follow_tilt
from lightning_recon.preparation.ct.values import identify_values
from lightning_recon.preparation.ct.zingers import remove_zingers
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes

CT_HINTS = (
    "angles",
    "size",
    "center",
    "fan",
    "axes",
    "key",
    "flat",
    "dark",
    "rings",
    "holds",
    "slices",
    "skip",
    "cone",
    "pixel",
)
ACQUISITION_STEPS = (
    arrange_axes,
    check_numbering,
    set_distances,
    warn_if_sideways,
    identify_values,
    attach_fields,
)
"""The steps that work on the array as it is stored."""
SINOGRAM_STEPS = (
    remove_zingers,
    read_samples,
    set_angles,
    set_center,
    remove_rings,
    follow_tilt,
    set_field_of_view,
)
"""The steps that work on line integrals."""


def prepare_ct(
    acquisition: Acquisition, hints: Hints, notes: Notes, check_size: SizeCheck | None = None
) -> ScanStream:
    """Return one scan a slice or, for a cone beam, one of the volume, from projections or from sinograms."""
    hints.allow_only(f"{acquisition.path} holds CT measurements", *CT_HINTS)
    if acquisition.distances is not None:
        stated = ("fan", "cone", "pixel") if acquisition.is_cone else ("angles", "fan", "cone", "pixel")
        hints.refuse(f"{acquisition.path} describes its own geometry", *stated)
    for acquisition_step in ACQUISITION_STEPS:
        acquisition = acquisition_step(acquisition, hints, notes)
    if acquisition.is_cone:
        # Refuses a wrong size or range of slices before the slow steps.
        wanted_part(provisional_cone(acquisition), hints, check_size)
        return wanted_part(prepare_cone(acquisition, hints, notes), hints, check_size)
    if check_size:
        check_size(provisional_beam(acquisition, hints))
    sinograms = line_integral_rows(acquisition, hints, notes)
    if acquisition.holds == "line-integrals":
        deque(sinograms.slices(), maxlen=0)  # Finds a NaN or a cut-off end before any slice is reconstructed.
    for sinogram_step in SINOGRAM_STEPS:
        sinograms = sinogram_step(sinograms, hints, notes)
    return _scans(sinograms, hints, notes)


def _scans(sinograms: Sinograms, hints: Hints, notes: Notes) -> ScanStream:
    beam, pixel = build_beam(sinograms, hints), pixel_size(sinograms.acquisition)
    frame = (
        Frame() if pixel is None else Frame(np.diag([-pixel, -pixel, pixel, 1])).of_slices(sinograms.selected)
    )
    frame = replace(frame, crop=sinograms.crop)
    center = None if sinograms.center is None else round(sinograms.center - sinograms.added_bins, 2)
    origin = notes.origin(sinograms.acquisition.path, center=center)

    def slices() -> Iterator[Scan]:
        for sinogram, weights in sinograms.slices():
            known = None if weights is None else torch.from_numpy(weights)
            yield Scan(torch.from_numpy(sinogram), beam, weights=known, frame=frame, origin=origin)

    return ScanStream((len(sinograms.selected),) if len(sinograms.shape) > 2 else (), slices)
