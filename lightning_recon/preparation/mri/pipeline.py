"""The steps that turn an MRI acquisition into scans, in order.

A step takes `(value, hints, notes)` and returns a changed copy of the value, or the value itself.
"""

from collections.abc import Iterator

import torch

from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.containers.cfl import image_dimensions
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.scan import Frame, Scan
from lightning_recon.physics.stream import ScanStream
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.axes import name_axes
from lightning_recon.preparation.mri.kspace import KSpace, split_into_slices
from lightning_recon.preparation.mri.padding import exclude_padding
from lightning_recon.preparation.mri.sampled_set import find_sampled_set
from lightning_recon.preparation.mri.stored_mask import apply_stored_mask
from lightning_recon.preparation.mri.volume import separate_slices
from lightning_recon.preparation.notes import Notes

MRI_HINTS = ("axes", "key", "holds", "slices", "skip")
ACQUISITION_STEPS = (
    separate_slices,
    name_axes,
)
"""On the array as it is stored."""
KSPACE_STEPS = (
    exclude_padding,
    apply_stored_mask,
    find_sampled_set,
)
"""On slices of `(coils, H, W)`."""


def prepare_mri(acquisition: Acquisition, hints: Hints, notes: Notes) -> ScanStream:
    """Return one scan for each slice and frame of Cartesian k-space."""
    hints.allow_only(f"{acquisition.path} is complex, so it is k-space", *MRI_HINTS)
    for acquisition_step in ACQUISITION_STEPS:
        acquisition = acquisition_step(acquisition, hints, notes)
    kspace = split_into_slices(acquisition, hints)
    for kspace_step in KSPACE_STEPS:
        kspace = kspace_step(kspace, hints, notes)
    return _scans(kspace, notes)


def _scans(kspace: KSpace, notes: Notes) -> ScanStream:
    acquisition = kspace.acquisition
    dimensions = image_dimensions(tuple(kspace.leading), acquisition.axes, acquisition.bart_dimensions)
    frame = Frame(acquisition.affine, crop=acquisition.crop, bart_dimensions=dimensions).of_slices(
        kspace.selected
    )
    origin = notes.origin(acquisition.path)
    time_axis = list(kspace.leading).index("time") if "time" in kspace.leading else 0

    def slices() -> Iterator[Scan]:
        operator = None
        for samples, mask in kspace.slices():
            if operator is None or not torch.equal(mask, operator.mask):
                operator = CartesianFourier(mask)
            coils = len(samples) > 1
            data = samples if coils else samples[0]
            yield Scan(data, operator, frame=frame, origin=origin, coils=coils, time_axis=time_axis)

    return ScanStream(tuple(kspace.leading.values()), slices)
