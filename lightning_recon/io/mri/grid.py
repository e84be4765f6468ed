"""The Cartesian grid of a raw file, and putting readouts on it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from lightning_recon.io.limits import require_holdable, require_plausible
from lightning_recon.io.mri.readouts import Encoding, Readouts, contradiction

_STEPS = ("line", "partition")
_SPARSEST = 64
"""No scan measures fewer than one in this many of its lines or partitions."""
_SURPLUS = 1.125
"""Scanners round lines up to whole echo trains and add a few samples, so data may exceed the matrix by this factor."""


def to_profile(samples: np.ndarray) -> np.ndarray:
    """Return the centred, orthonormal inverse Fourier transform along the last axis."""
    return fft.fftshift(fft.ifft(fft.ifftshift(samples, -1), norm="ortho"), -1)


def to_samples(profile: np.ndarray) -> np.ndarray:
    """Return the inverse of `to_profile`."""
    return fft.fftshift(fft.fft(fft.ifftshift(profile, -1), norm="ortho"), -1)


def central(size: int, kept: int) -> slice:
    """Return the `kept` entries around the centre, which is at `size // 2` before and `kept // 2` after."""
    return slice(size // 2 - kept // 2, size // 2 - kept // 2 + kept)


@dataclass(frozen=True)
class Grid:
    """The size and centre of a Cartesian scan's k-space. Triples are (readout, phase, partition).

    Attributes:
        size: of the grid that the scanner sampled.
        shown: how many of the image's pixels lie inside the field of view that was asked for.
        center: the line and the partition counter that go to the middle.
    """

    size: tuple[int, ...]
    shown: tuple[int, ...]
    center: tuple[int, ...]

    @classmethod
    def of(cls, image: Readouts, encoding: Encoding) -> "Grid":
        """Return the header's grid, widened where an off-centre echo needs it, or refuse readouts that do not fit."""
        declared = encoding.matrix or (0, 0, 0)
        if encoding.matrix:
            require_plausible(image.path, declared[::-1])
        steps = [_fit_steps(image, encoding, axis) for axis in range(len(_STEPS))]
        size = (_fit_samples(image, declared[0]), *(side for side, _ in steps))
        shape = (int(image["coils"][0]), *size[::-1])
        require_plausible(image.path, shape)
        require_holdable(image.path, shape)
        whole, wanted = encoding.field_of_view or size, encoding.shown or encoding.field_of_view or size
        shown = (
            min(n, max(1, round(n * part / side))) for n, part, side in zip(size, wanted, whole, strict=True)
        )
        return cls(size, tuple(shown), tuple(center for _, center in steps))

    def around(self, reference: Readouts) -> "Grid":
        """Return the grid for a reference scan, which may count its lines from 0 rather than as the image does."""
        ends = [(int(reference[name].min()), int(reference[name].max())) for name in _STEPS]
        centers = (
            center if abs(2 * center - low - high) <= (high - low) / 2 else (low + high + 1) // 2
            for center, (low, high) in zip(self.center, ends, strict=True)
        )
        return replace(self, center=tuple(centers))

    def places(self, readouts: Readouts) -> tuple[np.ndarray, np.ndarray]:
        """Return each readout's line and partition on the grid."""
        line, partition = (
            readouts[name] - center + size // 2
            for name, center, size in zip(_STEPS, self.center, self.size[1:], strict=True)
        )
        return line, partition

    def row(self, readout: np.void, samples: np.ndarray) -> np.ndarray:
        """Return a readout's `(coils, samples)`, which run forwards, centred and without oversampling.

        What an asymmetric echo did not reach is exactly zero.
        """
        size, kept = self.size[0], self.shown[0]
        shift = size // 2 - int(readout["center"])
        start = max(0, shift + int(readout["discard_before"]))
        stop = max(start, min(size, shift + samples.shape[-1] - int(readout["discard_after"])))
        row = np.zeros((len(samples), size), np.complex64)
        row[:, start:stop] = samples[:, start - shift : stop - shift]
        if kept == size:
            return row
        row = to_samples(to_profile(row)[:, central(size, kept)])
        places = (np.arange(kept) - kept // 2) * size / kept + size // 2
        row[:, (places <= start - 1) | (places >= stop)] = 0
        return row


def shortest_side(before: int, after: int) -> int:
    """Return the shortest axis with this many entries before and after its centre."""
    return max(2 * before, 2 * after + 1)


def _fit_samples(image: Readouts, declared: int) -> int:
    """Return the size of the readout axis: the `declared` one, unless that is 0 or an off-centre echo needs more."""
    before = image["center"] - image["discard_before"]
    after = image["samples"] - image["discard_after"] - image["center"] - 1
    if min(before.min(), after.min()) < 0:
        raise contradiction(image.path, "a readout's centre lies outside its samples")
    longest = int((before + after).max()) + 1
    if declared and not declared / 2 <= longest <= declared * _SURPLUS:
        raise contradiction(image.path, f"its readouts have {longest} samples, and its matrix has {declared}")
    needed = shortest_side(int(before.max()), int(after.max()))
    # An echo that is one sample off centre does not widen the grid.
    return declared if declared and needed <= declared + 2 else needed + (needed % 2 if declared else 0)


def _fit_steps(image: Readouts, encoding: Encoding, axis: int) -> tuple[int, int]:
    """Return the size of a phase-encoding axis, and the counter at its centre."""
    name, steps = _STEPS[axis], np.unique(image[_STEPS[axis]])
    low, high, highest = int(steps[0]), int(steps[-1]), encoding.highest[axis]
    if highest is not None and high > highest:
        raise contradiction(image.path, f"it has {name} {high}, and its header ends at {name} {highest}")
    if len(steps) == 1:
        return 1, low
    if encoding.matrix is None:
        gap = int(np.diff(steps).max())
        declared = -(-(high + 1) // gap) * gap
    else:
        declared = encoding.matrix[axis + 1]
    if high - low >= declared * _SURPLUS:
        raise contradiction(image.path, f"its {name}s span {high - low + 1}, and its matrix has {declared}")
    if len(steps) * _SPARSEST < declared:
        raise contradiction(image.path, f"it holds only {len(steps)} of {declared} {name}s")
    center = encoding.center[axis]
    if not center:  # Writers that do not know the centre leave it at 0.
        center = declared // 2
    if not low <= center <= high:
        raise contradiction(
            image.path, f"its {name}s run from {low} to {high}, and miss the centre at {center}"
        )
    return max(declared, shortest_side(center - low, high - center)), center
