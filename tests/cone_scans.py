"""Cone-beam projections of spheres, from the lengths of their chords and without any projector."""

from dataclasses import dataclass, field

import numpy as np


def random_spheres(count=12, seed=0):
    """Rows of (x, y, z, radius, attenuation) in units of the field's radius: small spheres and a large one."""
    rng = np.random.default_rng(seed)
    small = np.column_stack(
        [
            rng.uniform(-0.45, 0.45, (count, 2)),
            np.linspace(-0.65, 0.65, count),
            rng.uniform(0.1, 0.2, count),
            rng.uniform(0.8, 1.6, count),
        ]
    )
    return np.vstack([[0.08, -0.05, 0.0, 0.62, 0.5], small])


@dataclass(frozen=True)
class Rig:
    """A laboratory scanner, in millimetres. The axis lands `offset` columns right of the middle in the middle row, and
    `tilt` degrees turn it towards higher columns further down. The source faces the row `lift` below the middle."""

    rows: int = 40
    bins: int = 48
    source: float = 60.0
    detector: float = 60.0
    pixel: float = 1.0
    offset: float = 0.0
    tilt: float = 0.0
    lift: float = 0.0
    spheres: np.ndarray = field(default_factory=random_spheres)

    @property
    def voxel(self):
        return self.pixel * self.source / (self.source + self.detector)

    @property
    def _scaled(self):
        radius = self.voxel * self.bins / 2
        return self.spheres * [radius, radius, self.voxel * self.rows / 2, radius, 1 / radius]

    def line_integrals(self, degrees):
        """Return `(views, rows, bins)`."""
        down, right = np.indices((self.rows, self.bins), np.float32)
        down, right = down - (self.rows - 1) / 2, right - (self.bins - 1) / 2 - self.offset
        cos, sin = np.cos(np.deg2rad(self.tilt)), np.sin(np.deg2rad(self.tilt))
        across, up = cos * right - sin * down, self.lift - sin * right - cos * down
        rays = np.stack([across, np.full_like(up, (self.source + self.detector) / self.pixel), up], axis=-1)
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        data = np.zeros((len(degrees), self.rows, self.bins), np.float32)
        for view, angle in zip(data, np.deg2rad(degrees), strict=True):
            for x, y, z, radius, value in self._scaled:
                seen = np.array(
                    [x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle), z]
                )
                seen += [0, self.source, self.lift * self.voxel]
                view += 2 * value * np.sqrt((radius**2 - seen @ seen + (rays @ seen) ** 2).clip(0))
        return data

    def counts(self, degrees, white=50000, seed=0):
        expected = white * np.exp(-self.line_integrals(degrees))
        return np.random.default_rng(seed).poisson(expected).astype(np.uint16)

    def volume(self):
        """Return the true `(rows, bins, bins)` attenuation per millimetre, with edges one voxel wide."""
        z, y, x = (self.voxel * ((n - 1) / 2 - np.arange(n)) for n in (self.rows, self.bins, self.bins))
        volume = np.zeros((self.rows, self.bins, self.bins), np.float32)
        for *place, radius, value in self._scaled:
            distance = np.sqrt(
                (-x - place[0]) ** 2 + (y[:, None] - place[1]) ** 2 + (z[:, None, None] - place[2]) ** 2
            )
            volume += value * ((radius - distance) / self.voxel + 0.5).clip(0, 1)
        return volume
