"""Arrays that stay in their file, and are read a part at a time along any axes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from lightning_recon.errors import reading
from lightning_recon.io.stack import Stack

Index = tuple[int | slice, ...]


@dataclass(frozen=True, eq=False)
class LazyArray:
    """An array indexed with integers and slices, as in NumPy, which reads only the part asked for.

    Attributes:
        read: returns a part in its stored type, given an index with one entry for every axis.
    """

    shape: tuple[int, ...]
    read: Callable[[Index], np.ndarray]

    @classmethod
    def of(cls, source: np.ndarray | Stack) -> "LazyArray":
        """Wrap an array in memory, or the array of any container."""
        if isinstance(source, np.ndarray):
            return cls(source.shape, source.__getitem__)
        return cls(source.shape, source.part if source.access == "any part" else _PlaneReader(source))

    def __getitem__(self, index: int | slice | Index) -> np.ndarray:
        given = index if isinstance(index, tuple) else (index,)
        return np.asarray(self.read((*given, *[slice(None)] * (self.ndim - len(given)))))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def plane(self, number: int) -> np.ndarray:
        """Return one plane of the last two axes, counting through the flattened leading axes."""
        return self[tuple(int(place) for place in np.unravel_index(number, self.shape[:-2]))]

    def transposed(self, order: Sequence[int]) -> "LazyArray":
        """Return a view whose axis `n` is this array's axis `order[n]`."""

        def read(index: Index) -> np.ndarray:
            part = self[tuple(index[order.index(axis)] for axis in range(self.ndim))]
            kept = [axis for axis, entry in zip(order, index, strict=True) if isinstance(entry, slice)]
            return part.transpose([sorted(kept).index(axis) for axis in kept])

        return LazyArray(tuple(self.shape[axis] for axis in order), read)

    def as_frames(self) -> "LazyArray":
        """Return a view `(frames, H, W)`, with all leading axes merged. A single picture is one frame."""
        if self.ndim == 3:
            return self
        shape = (math.prod(self.shape[:-2]), *self.shape[-2:])
        return LazyArray(shape, lambda index: _from_planes(shape, index, self.plane))


def _from_planes(shape: tuple[int, ...], index: Index, plane: Callable[[int], np.ndarray]) -> np.ndarray:
    """Assemble `array[index]` from the planes that it touches, holding one whole plane at a time."""
    numbers = np.asarray(np.arange(math.prod(shape[:-2])).reshape(shape[:-2])[index[:-2]])
    if numbers.size == 0:
        return np.broadcast_to(np.float32(0), shape)[index]
    parts = np.stack([np.array(plane(int(number))[index[-2:]]) for number in numbers.flat])
    return parts.reshape(numbers.shape + parts.shape[1:])


class _PlaneReader:
    """Reads parts of a container that gives whole planes.

    A compressed stream can only be read forwards, so the reader keeps its place in one between calls.
    """

    def __init__(self, stack: Stack) -> None:
        self._stack = stack
        self._stream: Iterator[np.ndarray] | None = None
        self._next_number = 0

    def __call__(self, index: Index) -> np.ndarray:
        with reading(self._stack.path, self._stack.kind):
            return _from_planes(self._stack.shape, index, self._plane)

    def _plane(self, number: int) -> np.ndarray:
        if self._stack.access == "any plane":
            return self._stack.stored_plane(number)
        stream, self._stream = self._stream, None  # A stream that fails is not used again.
        if stream is None or number < self._next_number:
            stream, self._next_number = self._stack.stored_planes(), 0
        plane = next(islice(stream, number - self._next_number, None))
        self._stream, self._next_number = stream, number + 1
        return plane
