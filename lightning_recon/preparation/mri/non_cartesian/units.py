"""Step: recognise a stored trajectory's unit, and choose the image's size."""

import math

import numpy as np

from lightning_recon.errors import InputError, require_positive
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.limits import require_plausible
from lightning_recon.physics.mri.non_cartesian import BAND_EDGE
from lightning_recon.physics.mri.trajectories import is_radial, readout_steps
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes

Shape = tuple[int, int]

_NEAR_EDGE = 0.42
"""Cycles a pixel. A unit in which the trajectory ends between this and the band's edge is plainly the right one."""
_SMALLEST_SIDE = 16
_WIDEST_STEP = 1.1
"""Grid cells between a readout's samples. No readout is sampled below Nyquist's rate."""
_MOST_PIXELS_A_SAMPLE = 16


def wanted_shape(acquisition: Acquisition, hints: Hints) -> Shape | None:
    """Return the image's size as the user or else the file gives it."""
    if hints.size is None:
        return acquisition.crop
    sides = np.ravel(hints.size)
    if len(sides) > 2 or sides.dtype.kind not in "iu" or sides.min() < 1:
        raise InputError(f"--size is {hints.size}; give the image's side, or its height and width")
    require_plausible(acquisition.path, shape := (int(sides[0]), int(sides[-1])))
    return shape


def in_cycles_a_pixel(
    acquisition: Acquisition, points: np.ndarray, source: str, hints: Hints, notes: Notes
) -> tuple[np.ndarray, Shape]:
    """Return `(frames, slices, shots, samples, 2)` points in cycles a pixel, and the image's shape."""
    require_positive("--pixel", hints.pixel)
    reach, shape = float(np.abs(points).max()), wanted_shape(acquisition, hints)
    if reach == 0 or points.shape[3] < 2:
        raise InputError(f"the trajectory in {source} does not move; give each sample's place in k-space")
    step = float(np.median(readout_steps(points[0, 0])))
    grid = acquisition.crop or shape or (2 * math.ceil(reach - 0.25),) * 2
    if reach <= BAND_EDGE:
        scale, unit = np.ones(2), "cycles a pixel"
    elif _NEAR_EDGE <= reach / (2 * np.pi) <= BAND_EDGE:
        scale, unit = np.full(2, 1 / (2 * np.pi)), "radians a pixel"
    elif (pixel := _pixel(acquisition, hints)) and _NEAR_EDGE <= reach * pixel / 1000 <= BAND_EDGE:
        scale, unit = np.full(2, pixel / 1000), "cycles a metre"
    elif _is_in_cells(acquisition, points, grid, step):
        scale, unit, shape = 1 / np.array(grid), "cells of the grid", shape or (grid[0], grid[1])
    elif acquisition.crop is not None or (shape is None and hints.pixel is None and step > _WIDEST_STEP):
        scale, unit = np.full(2, 0.5 / reach), "a unit in which it ends at the edge of the image's band"
    else:
        image = "the image's band" if shape is None else f"the band of a {shape[0]}x{shape[1]} image"
        raise InputError(
            f"the trajectory in {source} reaches {reach:.4g}, beyond {image}; give it within ±0.5 cycles a pixel, "
            "±pi radians or half of --size, or in 1/m with the image's --pixel"
        )
    notes.add(f"The trajectory is read from {source}, in {unit}.")
    points = points * scale
    return points, shape or _readout_field_of_view(acquisition, points[0, 0], notes)


def _pixel(acquisition: Acquisition, hints: Hints) -> float | None:
    """Return the side of the image's pixels in millimetres, if it is known."""
    return hints.pixel if acquisition.affine is None else float(np.linalg.norm(acquisition.affine[:3, 1]))


def _is_in_cells(acquisition: Acquisition, points: np.ndarray, grid: tuple[int, ...], step: float) -> bool:
    """Return whether the points are plausibly in cells of k-space's grid, from -N/2 to N/2, as BART's are."""
    reach = float(np.abs(points / grid).max()) if min(grid) > 0 else math.inf
    if acquisition.crop is not None:  # A raw file's trajectory covers its matrix.
        return _NEAR_EDGE <= reach <= BAND_EDGE
    fills_the_band = reach >= _NEAR_EDGE or np.abs(points).max() >= _SMALLEST_SIDE / 2
    return (
        bool(fills_the_band) and reach <= BAND_EDGE and min(grid) >= _SMALLEST_SIDE and step <= _WIDEST_STEP
    )


def _readout_field_of_view(acquisition: Acquisition, trajectory: np.ndarray, notes: Notes) -> Shape:
    """Return the largest image that the readouts' sampling rate allows, with an even side."""
    step = float(np.median(readout_steps(trajectory)))
    most = math.sqrt(_MOST_PIXELS_A_SAMPLE * trajectory[..., 0].size)
    is_spokes = is_radial(trajectory)
    side = 2 * math.ceil((1 / step if is_spokes or step * most > 1 else most) / 2 - 0.25)
    if side < _SMALLEST_SIDE:
        raise InputError(f"the trajectory of {acquisition.path} does not tell the image's size; give --size")
    require_plausible(acquisition.path, (side, side))
    say = notes.add if is_spokes else notes.warn
    say(f"The image is {side}x{side}, from the distance between a readout's samples (--size).")
    return side, side
