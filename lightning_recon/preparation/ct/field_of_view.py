"""Step: choose a grid that holds the object, and continue a sinogram that the detector cuts off.

A method that fits the measurements must put all that the rays met somewhere. On too small a grid it ends up as
a bright rim. So the image is solved on a larger grid, of which only the centre is shown.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from lightning_recon.physics.ct.fbp import view_cells
from lightning_recon.physics.ct.geometry import Geometry
from lightning_recon.physics.ct.noise_level import counting_weights
from lightning_recon.preparation.ct.beam import build_beam
from lightning_recon.preparation.ct.coarse_fit import coarse_misfit
from lightning_recon.preparation.ct.shadow import Shadow
from lightning_recon.preparation.ct.sinograms import Sinograms, WeightedSinogram
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes

_HALF_ACQUISITION_OFFSET = 0.1
"""With the axis more than this share of the detector from its middle, a full turn sees a clearly wider field."""
_WIDTH_RANGE = (1.1, 1.6)
"""A cut-off object's assumed width, over the measured field's. The upper end bounds the cost."""
_EXTENSION_WEIGHT = 0.003
"""The statistical weight of a sample that continues a view, relative to the mean measured one."""
_EDGE_BINS = 3
"""How many bins are averaged into the value from which a view is continued."""
_GOOD_FIT, _AS_GOOD = 0.012, 1.5
"""A grid holds the object if its coarse misfit is below the first, and within that factor of a wider grid's."""


def set_field_of_view(sinograms: Sinograms, hints: Hints, notes: Notes) -> Sinograms:
    """Return the sinograms with the grid to solve on and the part of it to show."""
    if hints.skips("field-of-view"):
        return sinograms
    geometry, sample = build_beam(sinograms, hints).geometry, sinograms.sample_mean
    shadow, shown = Shadow.of(sample), geometry.image_shape
    sides = np.array([geometry.center + 0.5, geometry.bins - 0.5 - geometry.center])  # Bins beside the axis.
    cut_off, (near, far) = list(shadow.cut_off), np.argsort(sides)
    is_full_turn = view_cells(geometry.angles, 2 * np.pi)[1] is None
    is_half = is_full_turn and cut_off[near] and np.ptp(sides) > 2 * _HALF_ACQUISITION_OFFSET * geometry.bins
    if is_half:
        cut_off[near] = False  # The other half of the turn measures what is missing there.
        if hints.size is None:
            shown = _grid_around(shown, geometry, sides[far])
        notes.add(
            "The axis is near one edge of the detector, so the two halves of the turn are joined into a field "
            f"{2 * sides[far]:.0f} bins wide."
        )
    reach = sides.max()
    if any(cut_off):
        if not is_half and _fills_corners(sample, geometry):
            return sinograms
        ends = sides * [
            _width_ratio(shadow, end) if cut else 1 for end, cut in zip((0, -1), cut_off, strict=True)
        ]
        left, right = (math.ceil(added) for added in ends - sides)
        sinograms, reach = _extended(sinograms, left, right, geometry.center), ends.max()
        notes.warn(
            f"The sample is wider than the detector, so the truncated views are continued by {left} and {right} bins. "
            "Values may be offset, most of all near the rim; --skip field-of-view turns that off."
        )
    elif not _overhangs(shadow, replace(geometry, image_shape=shown)):
        return replace(sinograms, grid=shown)
    grid = _grid_around(shown, geometry, reach)
    if grid == shown:
        return replace(sinograms, grid=grid)
    notes.add(
        f"The object is larger than the image, so it is solved on {grid[0]}x{grid[1]} pixels, and the central "
        f"{shown[0]}x{shown[1]} are shown."
    )
    return replace(sinograms, grid=grid, crop=shown)


def _grid_around(shape: tuple[int, int], geometry: Geometry, reach: float) -> tuple[int, int]:
    """Return `shape`, grown alike on opposite sides to hold the rays up to `reach` bins from the axis."""
    offset = reach * geometry.spacing
    width = 2 * offset / math.hypot(1, geometry.curvature * offset)
    if geometry.curvature:  # The source must stay clear of the corners.
        width = min(width, math.sqrt(2) * (1 / geometry.curvature - 2) - 2)
    rows, columns = (side + 2 * max(0, math.ceil((width - side - 1) / 2)) for side in shape)
    if geometry.curvature and math.hypot(rows, columns) / 2 + 2 > 1 / geometry.curvature:
        return shape
    return rows, columns


def _overhangs(shadow: Shadow, geometry: Geometry) -> bool:
    """Return whether rays that miss the image altogether have met the object."""
    offsets = (shadow.columns - geometry.center) * geometry.spacing
    fan = np.arctan(geometry.curvature * offsets)
    angles, (rows, columns) = geometry.angles[shadow.views, None] - fan, geometry.image_shape
    outline = (columns * np.abs(np.cos(angles)) + rows * np.abs(np.sin(angles))) / 2
    misses = np.abs(offsets * np.cos(fan)) > outline + 1
    return int((misses & (shadow.depth > 0)).any(axis=1).sum()) > 1  # One view alone may hold an outlier.


def _fills_corners(sinogram: np.ndarray, geometry: Geometry) -> bool:
    """Return whether only the image's own corners leave the detector, as in many a simulation."""
    if max(geometry.image_shape) > _WIDTH_RANGE[0] * geometry.bins * max(1, geometry.spacing):
        return False  # So large a grid fits any truncated sinogram.
    wider = _grid_around(geometry.image_shape, geometry, _WIDTH_RANGE[1] * geometry.bins / 2)
    misfit = coarse_misfit(sinogram, geometry).fitted
    if misfit > _GOOD_FIT:
        return False
    return misfit < _AS_GOOD * coarse_misfit(sinogram, replace(geometry, image_shape=wider)).fitted


def _width_ratio(shadow: Shadow, end: int) -> float:
    """Return how far a uniform disc with this shadow would reach, over the distance to that end of the detector."""
    share = float(np.percentile(shadow.depth[:, end], 90) / shadow.depth.mean(axis=0).max())
    return float(np.clip(1 / math.sqrt(max(1 - share**2, 1e-6)), *_WIDTH_RANGE))


def _extended(sinograms: Sinograms, left: int, right: int, center: float) -> Sinograms:
    """Return the sinograms with bins added at both ends, over which each view falls to zero like a disc's."""
    before, after = (
        np.sqrt(1 - (np.arange(count, dtype=np.float32) + 0.5) / max(count, 1)) for count in (left, right)
    )

    def extend(_: int, sinogram: np.ndarray, weights: np.ndarray | None) -> WeightedSinogram:
        if weights is None:
            estimated = counting_weights(torch.from_numpy(sinogram))
            weights = np.ones_like(sinogram) if estimated is None else estimated.numpy()
        first, last = (
            edge.mean(axis=1, keepdims=True) for edge in (sinogram[:, :_EDGE_BINS], sinogram[:, -_EDGE_BINS:])
        )
        return (
            np.concatenate([first * before[::-1], sinogram, last * after], axis=1),
            np.pad(weights, ((0, 0), (left, right)), constant_values=_EXTENSION_WEIGHT * weights.mean()),
        )

    shape = (*sinograms.shape[:-1], left + sinograms.shape[-1] + right)
    return replace(sinograms.mapped(extend), shape=shape, center=center + left, added_bins=left)
