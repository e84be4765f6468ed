"""The steps that turn non-Cartesian samples into scans, in order."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.containers.cfl import image_dimensions
from lightning_recon.io.mri.trajectory_files import read_trajectory
from lightning_recon.physics.mri.non_cartesian import NonCartesianFourier
from lightning_recon.physics.scan import Frame, Scan
from lightning_recon.physics.stream import ScanStream
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.broken_coils import leave_out_broken_coils
from lightning_recon.preparation.mri.kspace import axis_sizes, split_into_slices
from lightning_recon.preparation.mri.non_cartesian.axes import name_shot_axes
from lightning_recon.preparation.mri.non_cartesian.empty import leave_out_empty
from lightning_recon.preparation.mri.non_cartesian.field_of_view import widen_field_of_view
from lightning_recon.preparation.mri.non_cartesian.frames import bin_into_frames
from lightning_recon.preparation.mri.non_cartesian.gradients import correct_gradients
from lightning_recon.preparation.mri.non_cartesian.layout import StoredTrajectory, require_finite
from lightning_recon.preparation.mri.non_cartesian.shots import Shots
from lightning_recon.preparation.mri.non_cartesian.spokes import SPOKE_ORDERS, named_spokes
from lightning_recon.preparation.mri.non_cartesian.stack import separate_partitions, without_third_coordinate
from lightning_recon.preparation.mri.non_cartesian.units import in_cycles_a_pixel
from lightning_recon.preparation.mri.whitening import choose_whitening
from lightning_recon.preparation.notes import Notes

NON_CARTESIAN_HINTS = ("axes", "key", "holds", "slices", "skip", "size", "pixel", "trajectory", "frames")


def is_non_cartesian(acquisition: Acquisition, hints: Hints) -> bool:
    """Return whether the user or the file says so. Axes that the user names y and x overrule a stored trajectory."""
    names = hints.axis_names
    if acquisition.sampling_is_known:
        return "shot" in (acquisition.axes or ())
    if hints.trajectory is not None or "sample" in names:
        return True
    if acquisition.trajectory is None or "x" in names:
        return False
    return not StoredTrajectory.of(acquisition.trajectory, str(acquisition.path)).is_cartesian


def prepare_non_cartesian(acquisition: Acquisition, hints: Hints, notes: Notes) -> ScanStream:
    """Return one scan for each slice and frame."""
    hints.allow_only(f"{acquisition.path} holds non-Cartesian k-space", *NON_CARTESIAN_HINTS)
    if acquisition.affine is not None and acquisition.sampling_is_known:
        hints.refuse(f"{acquisition.path} gives its own pixel size", "pixel")
    shots = _with_trajectory(acquisition, hints, notes)
    for step in (leave_out_empty, _check_coils, correct_gradients, widen_field_of_view, bin_into_frames):
        shots = step(shots, hints, notes)
    return _scans(shots, hints, notes)


def _with_trajectory(acquisition: Acquisition, hints: Hints, notes: Notes) -> Shots:
    """Return the samples with named axes, split into slices, and with their trajectory in cycles a pixel."""
    values, source = _stored_trajectory(acquisition, hints)
    if values is not None and values is acquisition.trajectory and acquisition.sampling_is_known:
        require_finite(values, source)
        acquisition, points = name_shot_axes(acquisition, None, hints, notes), values.astype(float)
    elif values is not None:
        stored = StoredTrajectory.of(values, source)
        acquisition = name_shot_axes(acquisition, stored, hints, notes)
        acquisition, points = without_third_coordinate(acquisition, stored.fitted(axis_sizes(acquisition)))
    else:
        acquisition, points = name_shot_axes(acquisition, None, hints, notes), None
    acquisition = separate_partitions(acquisition, hints, notes)
    names = tuple({"shot": "y", "sample": "x"}.get(name, name) for name in axis_sizes(acquisition))
    kspace = split_into_slices(replace(acquisition, axes=names), hints)
    if points is None:
        return named_spokes(kspace, hints, notes)
    return Shots(kspace, *in_cycles_a_pixel(acquisition, points, source, hints, notes))


def _stored_trajectory(acquisition: Acquisition, hints: Hints) -> tuple[np.ndarray | None, str]:
    """Return the user's or else the file's trajectory, and where it is from; or `None` for named spokes."""
    given = hints.trajectory
    if isinstance(given, str) and given in SPOKE_ORDERS:
        return None, given
    if isinstance(given, str | Path):
        if not Path(given).exists():
            raise InputError(f"--trajectory {given} does not exist; give a file, golden or radial")
        return read_trajectory(Path(given)), Path(given).name
    if given is not None:
        return (
            given.numpy(force=True) if isinstance(given, torch.Tensor) else np.asarray(given)
        ), "the given array"
    if acquisition.trajectory is None:
        raise InputError(
            f"{acquisition.path} holds radial or spiral shots without their trajectory; give --trajectory FILE, "
            "golden or radial"
        )
    return acquisition.trajectory, f"{acquisition.path.name} ({acquisition.trajectory_source})"


def _check_coils(shots: Shots, hints: Hints, notes: Notes) -> Shots:
    """Step: leave out broken coils and choose the whitening, as for Cartesian k-space."""
    radius = torch.from_numpy(np.linalg.norm(shots.trajectory(shots.kspace.typical_position), axis=-1))
    kspace = leave_out_broken_coils(shots.kspace, hints, notes, radius)
    return replace(shots, kspace=choose_whitening(kspace, hints, notes))


def _scans(shots: Shots, hints: Hints, notes: Notes) -> ScanStream:
    kspace = shots.kspace
    dimensions = image_dimensions(tuple(kspace.sizes), None, None)
    frame = Frame(_affine(shots, hints), crop=shots.crop, bart_dimensions=dimensions).of_slices(
        kspace.selected
    )
    origin = notes.origin(
        kspace.acquisition.path, frames=kspace.sizes.get("time"), kept_coils=kspace.kept_coils
    )

    def slices() -> Iterator[Scan]:
        operator = None
        for position in kspace.positions():
            samples, trajectory = kspace.read(position)[0], shots.trajectory(position)
            if operator is None or not np.array_equal(trajectory, operator.trajectory):
                operator = NonCartesianFourier(shots.shape, trajectory)
            yield kspace.scan(samples, operator, frame, origin)

    return ScanStream(kspace.leading_shape, slices)


def _affine(shots: Shots, hints: Hints) -> np.ndarray | None:
    """Return the place of the shown image. Another size than the file's keeps the pixels and the centre."""
    acquisition, shown = shots.kspace.acquisition, shots.crop or shots.shape
    if acquisition.affine is None or acquisition.crop is None:
        return None if hints.pixel is None else np.diag([-hints.pixel, -hints.pixel, hints.pixel, 1])
    shift = np.eye(4)
    shift[:2, 3] = [
        own // 2 - side // 2 for own, side in zip(acquisition.crop[::-1], shown[::-1], strict=True)
    ]
    return acquisition.affine @ shift
