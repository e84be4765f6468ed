"""A cone beam whose detector columns run along the rotation axis, in voxel units, for every back end."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lightning_recon.physics.ct.geometry import Geometry


@dataclass(frozen=True, eq=False)
class ConeGeometry:
    """`fan` is the central plane, which holds the source's orbit. `Geometry` explains its symbols.

    Slice k lies at z = k - center_slice, and row i at s = (i - center_row) * row_spacing on a detector moved to the
    axis. A voxel lands at s = z / depth, where the depth is that of its column of voxels in the fan.

    Projection is Joseph's method in separable form. A ray weighs each column of voxels as the fan's ray under it
    does, and interpolates linearly along that column at z = s * depth.
    """

    fan: Geometry
    slices: int
    center_slice: float
    rows: int
    center_row: float
    row_spacing: float

    @property
    def volume_shape(self) -> tuple[int, int, int]:
        return self.slices, *self.fan.image_shape

    @property
    def data_shape(self) -> tuple[int, int, int]:
        return len(self.fan.angles), self.rows, self.fan.bins

    @property
    def heights(self) -> np.ndarray:
        """s for every row."""
        return (np.arange(self.rows) - self.center_row) * self.row_spacing

    @property
    def depths(self) -> tuple[float, float]:
        """The least and the greatest depth that a voxel can have."""
        swing = self.fan.curvature * math.hypot(*(side - 1 for side in self.fan.image_shape)) / 2
        return 1 - swing, 1 + swing

    @property
    def bin_reach(self) -> int:
        """How many bins on each side of where a voxel lands can have a ray that weighs it."""
        longest = math.hypot(1, self.fan.curvature * np.abs(self.fan.offsets).max())
        return math.ceil(longest / (self.fan.spacing * self.depths[0]))

    def ray_lengths(self) -> np.ndarray:
        """Return `(rows, bins)` lengths of the rays for each unit that they advance towards the detector."""
        return np.sqrt(1 + self.fan.curvature**2 * (self.heights[:, None] ** 2 + self.fan.offsets**2))

    def rows_reached(self, least_depth: float = 0.0) -> range:
        """Return the rows, on the detector or beyond it, that voxels no nearer than `least_depth` reach."""
        ends = np.array([[-1.0], [self.slices]]) - self.center_slice
        rows = ends / (np.maximum(self.depths, least_depth) * self.row_spacing) + self.center_row
        return range(math.floor(rows.min()), math.ceil(rows.max()) + 1)

    def with_rows(self, rows: range) -> "ConeGeometry":
        """Return the geometry of a detector with these rows, which may lie beyond this one's."""
        return replace(self, rows=len(rows), center_row=self.center_row - rows.start)


def clipped(span: range, size: int) -> range:
    """Return the part of `span` within `range(size)`, or the nearest index if there is none."""
    start = min(max(span.start, 0), size - 1)
    return range(start, max(min(span.stop, size), start + 1))
