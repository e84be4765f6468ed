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
from lightning_recon.preparation.mri.axes import check_axes, name_axes
from lightning_recon.preparation.mri.broken_coils import leave_out_broken_coils
from lightning_recon.preparation.mri.calibration import attach_calibration
from lightning_recon.preparation.mri.cartesian import require_cartesian, require_cartesian_volume
from lightning_recon.preparation.mri.centring import centre_kspace
from lightning_recon.preparation.mri.kspace import KSpace, split_into_slices
from lightning_recon.preparation.mri.padding import exclude_padding
from lightning_recon.preparation.mri.sampled_set import find_sampled_set
from lightning_recon.preparation.mri.stored_mask import apply_stored_mask
from lightning_recon.preparation.mri.time_calibration import calibrate_over_time
from lightning_recon.preparation.mri.volume import separate_slices
from lightning_recon.preparation.mri.whitening import choose_whitening
from lightning_recon.preparation.notes import Notes, with_notes

MRI_HINTS = ("axes", "key", "holds", "slices", "skip", "calibration")
ACQUISITION_STEPS = (
    require_cartesian_volume,
    separate_slices,
    name_axes,
    check_axes,
)
"""The steps that work on the array as it is stored."""
KSPACE_STEPS = (
    require_cartesian,
    apply_stored_mask,
    attach_calibration,
    centre_kspace,
    exclude_padding,
    find_sampled_set,
    leave_out_broken_coils,
    choose_whitening,
)
"""The steps that work on slices of `(coils, H, W)`."""


def prepare_mri(acquisition: Acquisition, hints: Hints, notes: Notes) -> ScanStream:
    """Return one scan for each slice and frame of Cartesian k-space."""
    hints.refuse(f"{acquisition.path} is Cartesian k-space", "trajectory", "frames")
    hints.allow_only(f"{acquisition.path} is complex, so it is k-space", *MRI_HINTS)
    for acquisition_step in ACQUISITION_STEPS:
        acquisition = acquisition_step(acquisition, hints, notes)
    kspace = split_into_slices(acquisition, hints)
    for kspace_step in KSPACE_STEPS:
        kspace = kspace_step(kspace, hints, notes)
    scans = _scans(kspace)
    return with_notes(calibrate_over_time(scans, hints, notes) if "time" in kspace.sizes else scans, notes)


def _scans(kspace: KSpace) -> ScanStream:
    acquisition = kspace.acquisition
    dimensions = image_dimensions(tuple(kspace.sizes), acquisition.axes, acquisition.bart_dimensions)
    frame = Frame(acquisition.affine, crop=acquisition.crop, bart_dimensions=dimensions).of_slices(
        kspace.selected
    )
    origin = Notes().origin(acquisition.path, frames=kspace.sizes.get("time"), kept_coils=kspace.kept_coils)

    def slices() -> Iterator[Scan]:
        operator = None
        for position in kspace.positions():
            samples, mask = kspace.read(position)
            if operator is None or not torch.equal(mask, operator.mask):
                operator = CartesianFourier(mask)
            calibration = kspace.calibration(position) if len(samples) > 1 and kspace.calibration else None
            yield kspace.scan(samples, operator, frame, origin, calibration)

    return ScanStream(kspace.leading_shape, slices)
