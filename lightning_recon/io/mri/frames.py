"""Sorting the readouts of a raw file into images, and reading the k-space of one image at a time."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from lightning_recon.io.mri.epi import forward_samples, has_both_directions
from lightning_recon.io.mri.grid import Grid
from lightning_recon.io.mri.readouts import FRAME_COUNTERS, Encoding, Readouts, contradiction

Frame = tuple[int, ...]
"""The values of the `FRAME_COUNTERS`."""


class ReadoutsByImage:
    """Readouts grouped by their slice counter and frame."""

    def __init__(self, readouts: Readouts) -> None:
        self._readouts = readouts
        self.rows: dict[int, dict[Frame, np.ndarray]] = defaultdict(dict)
        keys = np.stack([readouts[name] for name in ("slice", *FRAME_COUNTERS)], axis=1)
        images, group, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        members = np.split(np.argsort(group.ravel(), kind="stable"), np.cumsum(counts))
        for (number, *frame), rows in zip(images.tolist(), members, strict=False):
            self.rows[number][tuple(frame)] = rows

    def shared_frames(self) -> list[Frame]:
        """Return the frames that every slice has, in order, or refuse a file that has none."""
        if not (frames := sorted(set.intersection(*map(set, self.rows.values())))):
            raise contradiction(
                self._readouts.path, "its slices have no echo, phase, set or repetition in common"
            )
        return frames

    def get(self, number: int, frame: Frame) -> Readouts:
        """Return an image's readouts, or else those of the slice's first frame that has any, or else none."""
        frames = self.rows.get(number, {})
        return self._readouts.where(frames.get(frame, next(iter(frames.values()), np.zeros(0, int))))


@dataclass(frozen=True, eq=False)
class ImageReader:
    """Puts the readouts of one image on the grid. Those that share a place are averaged."""

    readouts: ReadoutsByImage
    navigators: ReadoutsByImage
    encoding: Encoding
    grid: Grid
    coils: int

    def __call__(self, number: int, frame: Frame) -> np.ndarray:
        """Return k-space `(coils, readout, phase, partition)`, which is zero where it was not sampled."""
        readouts, grid = self.readouts.get(number, frame), self.grid
        navigators = self.navigators.get(number, frame)
        if not has_both_directions(readouts):
            navigators = navigators.where(np.zeros(0, int))
        kspace = np.zeros((*grid.size[1:], self.coils, grid.shown[0]), np.complex64)
        counts = np.zeros((*grid.size[1:], 1, grid.shown[0]), np.float32)
        stored = forward_samples(readouts, self.encoding, navigators)
        for readout, samples, line, partition in zip(
            readouts.table, stored, *grid.places(readouts), strict=True
        ):
            # A reference scan may reach beyond the grid.
            if 0 <= line < grid.size[1] and 0 <= partition < grid.size[2]:
                row = grid.row(readout, samples)
                kspace[line, partition] += row
                counts[line, partition] += row.any(axis=0)
        kspace /= np.maximum(counts, 1)
        return kspace.transpose(2, 3, 0, 1)
