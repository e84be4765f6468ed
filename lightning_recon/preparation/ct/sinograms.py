"""Line integrals on their way to becoming scans: the value that the later CT steps pass on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.stack import as_single
from lightning_recon.physics.ct.transform import Angles

WeightedSinogram = tuple[np.ndarray, np.ndarray | None]
"""One slice's `(views, bins)` line integrals and, if the counts are known, their statistical weights."""


@dataclass(frozen=True, eq=False)
class Sinograms:
    """The sinograms of a volume, read a slice at a time, and the geometry found so far.

    Attributes:
        shape: `(views, bins)` or `(slices, views, bins)`.
        slices: yields each slice in order, and can be called again.
        typical: returns one sinogram that stands for all, in which to calibrate the geometry.
        angles: radians.
        center: the detector column of the rotation axis; `None` for the middle.
    """

    acquisition: Acquisition
    shape: tuple[int, ...]
    slices: Callable[[], Iterator[WeightedSinogram]]
    typical: Callable[[], np.ndarray]
    angles: Angles | None = None
    center: float | None = None

    def __post_init__(self) -> None:
        if len(self.shape) > 3 or min(self.shape[-2:]) < 2:
            raise InputError(
                f"{self.acquisition.path} has shape {self.shape}; give (views, bins) or (slices, views, bins)"
            )


def stored_sinograms(acquisition: Acquisition) -> Sinograms:
    """Return the sinograms of an acquisition that already holds line integrals."""
    data, count = acquisition.data, int(np.prod(acquisition.data.shape[:-2]))

    def slices() -> Iterator[WeightedSinogram]:
        return ((as_single(acquisition.path, data.plane(number)), None) for number in range(count))

    # Reading it all now finds a NaN or a cut-off end before any slice is reconstructed.
    mean = sum((sinogram for sinogram, _ in slices()), np.zeros(data.shape[-2:])) / count
    return Sinograms(acquisition, data.shape, slices, lambda: mean)
