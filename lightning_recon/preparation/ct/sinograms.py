"""Line integrals on their way to becoming scans: the value that the later CT steps pass on."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.limits import require_plausible
from lightning_recon.io.stack import as_single
from lightning_recon.physics.ct.transform import Angles
from lightning_recon.preparation.ct.rows import RowReader, calibration_slices
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes

WeightedSinogram = tuple[np.ndarray, np.ndarray | None]
"""One slice's `(views, bins)` line integrals and, if the counts are known, their statistical weights."""


@dataclass(frozen=True, eq=False)
class Sinograms:
    """The sinograms of a volume, read a slice at a time, and the geometry found so far.

    Attributes:
        shape: `(views, bins)` or `(slices, views, bins)`, of the whole volume.
        read: yields the slices with the given numbers, selected or not. It can be called again.
        selected: the numbers of the slices to reconstruct.
        angles: radians.
        center: the detector column of the rotation axis; `None` for the middle.
        samples: the `calibration_slices` by number, as they were before the geometry's steps.
        grid: (H, W) of the image to solve for; `None` for the user's size or the default.
        crop: (H, W) of the grid's centre that is shown; `None` for all.
        added_bins: how many made-up bins come before the detector's first.
        tilt: radians by which a cone beam's axis is turned on the detector, about `center` in the middle row.
    """

    acquisition: Acquisition
    shape: tuple[int, ...]
    read: Callable[[Sequence[int]], Iterator[WeightedSinogram]]
    selected: range
    angles: Angles | None = None
    center: float | None = None
    samples: dict[int, np.ndarray] = field(default_factory=dict)
    grid: tuple[int, int] | None = None
    crop: tuple[int, int] | None = None
    added_bins: int = 0
    tilt: float = 0.0

    def __post_init__(self) -> None:
        if len(self.shape) > 3 or min(self.shape[-2:]) < 2:
            raise InputError(
                f"{self.acquisition.path} has shape {self.shape}; give (views, bins) or (slices, views, bins)"
            )

    @property
    def slice_count(self) -> int:
        """The number of slices in the whole volume."""
        return math.prod(self.shape[:-2])

    @property
    def axis_column(self) -> float:
        """The detector column of the rotation axis: `center`, or else the middle."""
        return (self.shape[-1] - 1) / 2 if self.center is None else self.center

    @property
    def sample_mean(self) -> np.ndarray:
        """One sinogram that stands for all: the mean of the `samples`."""
        return np.asarray(sum(self.samples.values()) / len(self.samples))

    def slices(self) -> Iterator[WeightedSinogram]:
        """Yield the selected slices in order."""
        return self.read(self.selected)

    def mapped(self, change: Callable[[int, np.ndarray, np.ndarray | None], WeightedSinogram]) -> "Sinograms":
        """Return sinograms that pass through `change(slice number, sinogram, weights)` as they are read."""

        def read(numbers: Sequence[int]) -> Iterator[WeightedSinogram]:
            return (change(number, *one) for number, one in zip(numbers, self.read(numbers), strict=True))

        return replace(self, read=read)


def read_samples(sinograms: Sinograms, hints: Hints, notes: Notes) -> Sinograms:
    """Step: return the sinograms with their `samples`, which are read once for all of the geometry's steps."""
    numbers = calibration_slices(sinograms.slice_count)
    return replace(
        sinograms, samples={n: one for n, (one, _) in zip(numbers, sinograms.read(numbers), strict=True)}
    )


def sinograms_of(
    acquisition: Acquisition, read: Callable[[Sequence[int]], Iterator[WeightedSinogram]], hints: Hints
) -> Sinograms:
    """Return the sinograms that `read` makes of an array `(views, rows, bins)` or `(views, bins)`."""
    views, *rows, bins = acquisition.data.shape
    require_plausible(acquisition.path, (*rows, views, bins))
    return Sinograms(acquisition, (*rows, views, bins), read, hints.selected(math.prod(rows)))


def stored_sinograms(acquisition: Acquisition, hints: Hints) -> Sinograms:
    """Return the sinograms of an acquisition that already holds line integrals."""
    rows = RowReader(acquisition.data)

    def read(numbers: Sequence[int]) -> Iterator[WeightedSinogram]:
        return ((as_single(acquisition.path, row), None) for row in rows(numbers))

    return sinograms_of(acquisition, read, hints)
