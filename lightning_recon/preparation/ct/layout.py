"""Step: work out which axis of a CT array holds the views, the rows and the bins."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.ct.angles import parse_angles, read_angles
from lightning_recon.io.lazy import LazyArray
from lightning_recon.preparation.ct.air import find_bright_air
from lightning_recon.preparation.ct.angle_unit import to_radians, unit_by_span
from lightning_recon.preparation.ct.consistency import has_steadier_columns, is_transposed, views_run_along
from lightning_recon.preparation.ct.sampling import finite_values, sample_lines
from lightning_recon.preparation.ct.sideways import is_sideways, sample_pictures
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.matlab_axes import first_two_last, is_bare_matlab_array, last_two_first
from lightning_recon.preparation.notes import Notes

Axes = tuple[str, ...]
RADIOGRAPHS, SINOGRAMS = ("view", "row", "bin"), ("row", "view", "bin")
SIDEWAYS = ("view", "bin", "row")
"""Radiographs in which the rotation axis lies horizontally."""


def arrange_axes(acquisition: Acquisition, hints: Hints, notes: Notes) -> Acquisition:
    """Return the acquisition with its array as `(views, rows, bins)`, or as `(views, bins)` if it has no rows."""
    path, data, names = acquisition.path, acquisition.data, acquisition.axes
    if hints.axes:
        names = _named_by_user(acquisition, hints)
    elif names is None or not {"view", "bin"} <= set(names):
        if data.ndim > 3 and _has_flats(acquisition, hints):
            data, names = data.as_frames(), RADIOGRAPHS
        elif data.ndim > 3:
            raise InputError(f"{path} has shape {data.shape}; give (views, bins) or (slices, views, bins)")
        else:
            names = _guess_axes(acquisition, hints, notes)
    names = tuple("row" if name == "slice" else name for name in names)
    order = tuple(name for name in RADIOGRAPHS if name in names)
    return replace(acquisition, data=data.transposed([names.index(name) for name in order]), axes=order)


def _named_by_user(acquisition: Acquisition, hints: Hints) -> Axes:
    """Return the names in `--axes`, checked and in the order of the array as it is read."""
    names = tuple(name.replace("slice", "row") for name in hints.axis_names)
    shape = acquisition.data.shape
    if len(names) != len(shape) or sorted(names) not in (["bin", "view"], ["bin", "row", "view"]):
        raise InputError(
            f"--axes {hints.axes} does not fit the {len(shape)} axes of {acquisition.path}; name each once, from "
            "view, bin, and row or slice"
        )
    return first_two_last(names) if is_bare_matlab_array(acquisition) else names


def _as_flag(acquisition: Acquisition, names: Axes) -> str:
    """Return the names as the user would give them to `--axes`."""
    return ",".join(last_two_first(names) if is_bare_matlab_array(acquisition) else names)


def _has_flats(acquisition: Acquisition, hints: Hints) -> bool:
    return acquisition.flats is not None or hints.flat is not None


def _guess_axes(acquisition: Acquisition, hints: Hints, notes: Notes) -> Axes:
    """Return the names of a bare array's axes. The usual layout stays unless the evidence is against it."""
    shape = acquisition.data.shape
    if len(shape) == 3 and (_has_flats(acquisition, hints) or hints.cone is not None):
        usual: Axes = RADIOGRAPHS
    else:
        usual = SINOGRAMS[-len(shape) :]
    count = _angle_count(acquisition, hints)
    matching = [axis for axis, length in enumerate(shape) if length == count]
    if len(shape) == 3 and _lies_sideways(acquisition, hints, usual == RADIOGRAPHS, matching):
        notes.add(
            "The rotation axis lies horizontally in the pictures, so the axes are taken as "
            f"{_as_flag(acquisition, SIDEWAYS)}; --axes changes that."
        )
        return SIDEWAYS
    if len(matching) == 1:
        view_axis, reason = matching[0], f"There are {count} angles"
        if view_axis == len(shape) - 1 and not has_steadier_columns(_sample_plane(acquisition)):
            return usual  # The count may match by chance, and is refused later.
    elif usual == RADIOGRAPHS:
        return usual
    else:
        view_axis, reason = _view_axis(acquisition, hints), "Its values fit that order best"
    others = ["row", "bin"][1 - len(shape) :]
    names = (*others[:view_axis], "view", *others[view_axis:])
    if names != usual:
        notes.add(
            f"The array's axes are taken as {_as_flag(acquisition, names)}. {reason}; --axes changes that."
        )
    return names


def _lies_sideways(
    acquisition: Acquisition, hints: Hints, are_radiographs: bool, matching: list[int]
) -> bool:
    """Return whether the first axis holds radiographs of a horizontal axis. `matching` axes have one angle each."""
    if matching and 0 not in matching:
        return False
    pictures = sample_pictures(acquisition.path, acquisition.data)
    if not is_sideways(pictures):
        return False
    if are_radiographs or matching == [0]:
        return True
    # Transposed sinograms have steady columns too, and hold the views along their last axis.
    return _view_axis_of_two(acquisition.path, acquisition.data.transposed((0, 2, 1)), hints) == 0


def _angle_count(acquisition: Acquisition, hints: Hints) -> int | None:
    """Return how many angles the user or else the file lists. A range fits any number of views."""
    if file := hints.angle_file:
        return len(read_angles(file))
    if hints.angles is not None and not isinstance(hints.angles, str):
        return len(hints.angles)
    return None if acquisition.angles is None else len(acquisition.angles)


def _sample_plane(acquisition: Acquisition) -> np.ndarray:
    return finite_values(acquisition.path, acquisition.data.sample_plane())


def _view_axis(acquisition: Acquisition, hints: Hints) -> int:
    """Return the axis along which the values behave as the views of one object do."""
    path, data = acquisition.path, acquisition.data
    if is_transposed(_sample_plane(acquisition)):
        return data.ndim - 1
    return 0 if data.ndim == 2 else _view_axis_of_two(path, data, hints)


def _view_axis_of_two(path: Path, data: LazyArray, hints: Hints) -> int:
    """Return whether axis 0 or 1 holds the views of a 3-D array whose last axis holds the bins."""
    lines, places = sample_lines(path, data)
    is_intensity = find_bright_air(lines.reshape(-1, data.shape[-1])) is not None
    # Detectors save radiographs, and programs that take the logarithm mostly save sinograms.
    usual = 0 if is_intensity or hints.holds in ("counts", "transmission") else 1
    if data.shape[usual] < 2:
        return 1 - usual
    angles = [_rough_angles(hints, data.shape[axis])[places[axis]] for axis in (0, 1)]
    return views_run_along(lines, angles, usual)


def _rough_angles(hints: Hints, views: int) -> np.ndarray:
    """Return the angles in radians if there were this many views; a half turn where nothing says."""
    given = hints.angles
    if file := hints.angle_file:
        values = read_angles(file)
        given = to_radians(values, unit_by_span(values))
    angles = np.asarray(
        parse_angles(given, views) if isinstance(given, str) else [] if given is None else given
    )
    return angles if len(angles) == views else np.linspace(0, np.pi, views, endpoint=False)
