"""Images that are seen along the same rays, so that a kernel works out each index and weight once for all."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lightning_recon.physics.ct.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Stack:
    """Where the images lie in a batch of slices, and which rows of the batch's sinograms their views are.

    The images are slices, or a slice's turned and mirrored copies, or the copies of several slices.

    Attributes:
        geometry: the views that are computed, for every image.
        layout: `(images, 4)`, each image's first element, row step and column step in the flat batch, and
            whether it lies on its side there.
        links: `(n, 4)`, each a view of `geometry`, an image, the sinogram row that it belongs to, and whether its
            bins run backwards. Sorted by view. All links of one sinogram row have the same view.
        rows: how many of the images' rows count, from the top.
    """

    geometry: Geometry
    layout: np.ndarray
    links: np.ndarray
    rows: int

    @classmethod
    def plain(cls, geometry: Geometry) -> "Stack":
        """Return the stack of one slice as it is."""
        (height, width), angles = geometry.image_shape, geometry.angles
        # Views that cross the same lines go together, so that most tasks need rows or columns, not both.
        order = np.lexsort((angles % (2 * np.pi), np.abs(np.tan(angles)) > 1))
        links = np.column_stack([np.arange(len(order)), 0 * order, order, 0 * order])
        return cls(replace(geometry, angles=angles[order]), np.array([(0, width, 1, 0)]), links, height)

    def __len__(self) -> int:
        return len(self.layout)

    def repeated(self, slices: int, views: int) -> "Stack":
        """Return one slice's stack for that many consecutive slices, whose sinograms have `views` rows each."""
        pixels = math.prod(self.geometry.image_shape)
        layout = np.concatenate([self.layout + np.array([n * pixels, 0, 0, 0]) for n in range(slices)])
        links = self.links[:, None] + np.arange(slices)[:, None] * (0, len(self), views, 0)
        return replace(self, layout=layout, links=links.reshape(-1, 4))

    def links_of(self, views: slice) -> np.ndarray:
        """Return the links of these views, counted from the first of them."""
        first, last = np.searchsorted(self.links[:, 0], (views.start, views.stop))
        return self.links[first:last] - (views.start, 0, 0, 0)

    def lines(self, axis: int) -> tuple[tuple[int, int], np.ndarray]:
        """Return the images' shape and layout with rows (`axis` 0) or columns as their lines."""
        columns = self.geometry.image_shape[1]
        if axis:
            return (columns, self.rows), np.ascontiguousarray(self.layout[:, [0, 2, 1, 3]])
        return (self.rows, columns), self.layout
