"""Radial and spiral scans simulated from images."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from lightning_recon.errors import InputError, require_choice, require_positive
from lightning_recon.physics.mri.fourier import to_image
from lightning_recon.physics.mri.non_cartesian import NonCartesianFourier
from lightning_recon.physics.mri.sense import Sense
from lightning_recon.physics.mri.trajectories import TRAJECTORIES, named_trajectory
from lightning_recon.physics.noise import add_gaussian
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.simulation import KSpaceProtocol

_MOST_SAMPLES, _LONGEST_AXIS = 2**24, 16384
"""The most samples of one coil and slice, and the most shots or samples a shot, that a scan file may hold."""


@dataclass(frozen=True)
class NonCartesianProtocol(KSpaceProtocol):
    """A radial or spiral protocol.

    Attributes:
        trajectory: golden or radial for spokes, a golden angle apart or evenly over 180 degrees; or spiral.
        shots: spokes or arms.
        samples: of a shot. By default twice the image's longer side, as on a scanner's oversampled spoke.
        dynamic: turn each frame's shots into the gaps of the earlier ones.
        coils: of a random array.
    """

    trajectory: str
    shots: int
    samples: int | None = None
    snr: float | None = None
    dynamic: bool = False
    coils: int = 1

    def __post_init__(self) -> None:
        require_choice("trajectory", self.trajectory, TRAJECTORIES)
        for name in ("shots", "samples", "coils"):
            require_positive(name, getattr(self, name))

    def operator(self, shape: tuple[int, ...], frame: int = 0) -> NonCartesianFourier:
        samples = self.samples or 2 * max(shape)
        if self.shots * samples > _MOST_SAMPLES or max(self.shots, samples) > _LONGEST_AXIS:
            raise InputError(
                f"shots and samples go up to {_LONGEST_AXIS}, and their product to {_MOST_SAMPLES}; give fewer"
            )
        return NonCartesianFourier(
            shape, named_trajectory(self.trajectory, self.shots, samples, max(shape), frame)
        )

    def undersample(self, scans: Iterable[Scan], seed: int | tuple[int, ...]) -> Iterator[Scan]:
        """Resample fully sampled Cartesian k-space, of one coil or several, along the trajectory."""
        rng, shots = np.random.default_rng(seed), None
        for number, scan in enumerate(scans):
            if scan.operator.kspace_mask() is None or not scan.operator.is_complete:
                raise InputError(
                    "only fully sampled Cartesian k-space can be resampled; give that, or images"
                )
            if shots is None or self.dynamic:
                shots = self.operator(scan.operator.image_shape, number)
            data = shots(to_image(scan.data))
            data = data if self.snr is None else add_gaussian(data, self.snr, rng)
            operator = shots.with_maps(scan.operator.maps) if isinstance(scan.operator, Sense) else shots
            origin = scan.origin | self._origin(seed)
            yield Scan(
                data, operator, frame=scan.frame, origin=origin, coils=scan.coils, time_axis=scan.time_axis
            )
