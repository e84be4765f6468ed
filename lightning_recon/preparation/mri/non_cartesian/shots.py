"""Non-Cartesian k-space on its way to becoming scans: the value that the steps pass on."""

import math
from dataclasses import dataclass

import numpy as np

from lightning_recon.physics.mri.trajectories import readout_steps
from lightning_recon.preparation.mri.kspace import KSpace, Position

_ENOUGH_SHOTS = 32
"""To check a trajectory against its samples, neighbouring frames are pooled until they have this many shots."""
_MOST_OVERSAMPLING = 2


@dataclass(frozen=True, eq=False)
class Shots:
    """Samples and where they were taken.

    Attributes:
        kspace: its slices are `(coils, shots, samples)`.
        points: `(frames, slices, shots, samples, 2)`, as (y, x) in cycles a pixel. The first two axes have length 1
            where all frames or slices share a trajectory.
        shape: (H, W) of the grid that is solved on.
        crop: (H, W) of the centre that is shown, if that is smaller.
    """

    kspace: KSpace
    points: np.ndarray
    shape: tuple[int, int]
    crop: tuple[int, int] | None = None

    def trajectory(self, position: Position) -> np.ndarray:
        """Return the `(shots, samples, 2)` points of one slice and frame."""
        frames, slices = self.points.shape[:2]
        return self.points[position.get("time", 0) % frames, position.get("slice", 0) % slices]

    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the samples and the trajectory of the typical slice, with those of the next frames if it has few."""
        positions = pooled_positions(self.kspace)
        return read_pooled(self.kspace, positions), np.concatenate([self.trajectory(at) for at in positions])

    @property
    def readout_shape(self) -> tuple[int, int]:
        """The field of view that the readouts resolve, which oversampling makes larger than the image."""
        step = float(np.median(readout_steps(self.points[0, 0]))) if self.points.shape[3] > 1 else 1.0
        side = round(1 / max(step, 1 / (_MOST_OVERSAMPLING * max(self.shape))))
        return max(side, self.shape[0]), max(side, self.shape[1])


def pooled_positions(kspace: KSpace, fewest: int = 1) -> list[Position]:
    """Return the typical slice's place in enough neighbouring frames."""
    typical, frames = kspace.typical_position, kspace.sizes.get("time", 1)
    if frames == 1:
        return [typical]
    count = min(frames, max(fewest, math.ceil(_ENOUGH_SHOTS / kspace.typical[0].shape[1])))
    first = min(typical["time"], frames - count)
    return [typical | {"time": frame} for frame in range(first, first + count)]


def read_pooled(kspace: KSpace, positions: list[Position]) -> np.ndarray:
    """Return the `(coils, shots, samples)` at these positions, joined along the shots."""
    return np.concatenate([kspace.read(at)[0].numpy() for at in positions], axis=1)
