"""One description of parallel and fan beams, in pixel units, for every back end."""

import math
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Geometry:
    """At angle a, e = (cos a, sin a) runs along the detector and d = (-sin a, cos a) along the beam.

    Bin j lies at t = (j - center) * spacing on a detector moved to the rotation axis. Its ray passes
    through (shift + t) e with direction d + curvature * t * e. A point p has depth
    1 + curvature * (p . d), and lands at t = (p . e - shift) / depth.

    Projection is Joseph's method: a ray takes one linearly interpolated sample from each row, or
    from each column if it runs closer to the horizontal.

    Attributes:
        curvature: 1 / the source's distance, so 0 for a parallel beam.
        shift: how far source and detector together are moved towards higher bins.
        pixel_size: the length of a pixel, which scales the line integrals.
    """

    image_shape: tuple[int, int]
    angles: np.ndarray
    bins: int
    spacing: float
    center: float
    pixel_size: float
    curvature: float = 0.0
    shift: float = 0.0

    @property
    def data_shape(self) -> tuple[int, int]:
        return len(self.angles), self.bins

    @property
    def offsets(self) -> np.ndarray:
        """t for every bin."""
        return (np.arange(self.bins) - self.center) * self.spacing

    def directions(self, views: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """x and y of the rays' directions: `(views, bins)`, or `(views, 1)` for a parallel beam."""
        cos, sin = np.cos(self.angles[views, None]), np.sin(self.angles[views, None])
        lean = self.curvature * self.offsets if self.curvature else 0.0
        return lean * cos - sin, lean * sin + cos

    @property
    def period(self) -> float:
        """The turn after which views repeat."""
        return 2 * np.pi if self.curvature else np.pi

    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """Each ray as a parallel beam's: angle `(views, bins)` and distance from the axis `(bins,)`."""
        fan = np.arctan(self.curvature * self.offsets)
        return self.angles[:, None] - fan, (self.shift + self.offsets) * np.cos(fan)

    def ray_at(self, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `lines`: the angle in the fan, and t, of rays at these distances."""
        if not self.curvature:
            return np.zeros_like(distances), distances - self.shift
        tilt = math.atan(self.curvature * self.shift)
        fan = np.arcsin(np.clip(self.curvature * distances * math.cos(tilt), -0.999, 0.999)) - tilt
        return fan, np.tan(fan) / self.curvature

    def binned(self, factor: int) -> "Geometry":
        """The same scanner with pixels and bins `factor` times as wide. Bins left over at the end are dropped."""
        height, width = (-(-side // factor) for side in self.image_shape)
        return replace(
            self,
            image_shape=(height, width),
            bins=self.bins // factor,
            center=(self.center + 0.5) / factor - 0.5,
            pixel_size=self.pixel_size * factor,
            curvature=self.curvature * factor,
            shift=self.shift / factor,
        )

    def widened(self) -> tuple["Geometry", int]:
        """A detector on which every pixel lands, and how many bins it adds on the left."""
        radius = math.hypot(*self.image_shape) / 2
        reach = (radius + abs(self.shift)) / math.sqrt(max(1 - (self.curvature * radius) ** 2, 0.01))
        left, right = (
            int(np.clip(reach / self.spacing - side, 0, 2 * max(self.bins, *self.image_shape)))
            for side in (self.center, self.bins - 1 - self.center)
        )
        return replace(self, bins=self.bins + left + right, center=self.center + left), left
