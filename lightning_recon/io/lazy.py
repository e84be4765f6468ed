"""Arrays that stay in their file, and are read a part at a time along any axes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

import numpy as np

from lightning_recon.errors import reading
from lightning_recon.io.containers.plain_binary import Window
from lightning_recon.io.stack import Stack, sample_plane_number
from lightning_recon.io.unpacking import Index, UnpackingReader, from_planes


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
        if source.access == "any part":
            return cls(source.shape, source.part)
        reader = _PlaneReader(source)
        if source.reads_rows:
            return cls(source.shape, reader)
        plane = (*[1] * (len(source.shape) - 2), *source.shape[-2:])
        return cls(source.shape, UnpackingReader(source.shape, plane, reader, reader.all_planes))

    def __getitem__(self, index: int | slice | Index) -> np.ndarray:
        given = index if isinstance(index, tuple) else (index,)
        return np.asarray(self.read((*given, *[slice(None)] * (self.ndim - len(given)))))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def plane(self, number: int, window: Window = ()) -> np.ndarray:
        """Return one plane of the last two axes, or a part of it, counting through the flattened leading axes."""
        return self[(*(int(place) for place in np.unravel_index(number, self.shape[:-2])), *window)]

    def sample_plane(self) -> np.ndarray:
        """Return the one plane that is looked at to tell what the array holds."""
        return self.plane(sample_plane_number(math.prod(self.shape[:-2])))

    def selected(self, numbers: np.ndarray) -> "LazyArray":
        """Return a view of these entries of the first axis. Each run of neighbours is read at once."""

        def read(index: Index) -> np.ndarray:
            wanted, rest = numbers[index[0]], index[1:]
            if wanted.ndim == 0:
                return self[(int(wanted), *rest)]
            if wanted.size == 0:
                return self[(slice(0), *rest)]
            runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1)
            parts = [self[(slice(int(run[0]), int(run[-1]) + 1), *rest)] for run in runs]
            return parts[0] if len(parts) == 1 else np.concatenate(parts)

        return LazyArray((len(numbers), *self.shape[1:]), read)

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
        return LazyArray(shape, lambda index: from_planes(shape, index, self.plane))


def lazy_blocks(
    leading: tuple[int, ...], block: tuple[int, ...], read: Callable[[int], np.ndarray]
) -> LazyArray:
    """Return a complex64 `(*leading, *block)` whose blocks come from `read(number)`. The last one read is kept."""
    cached = lru_cache(maxsize=1)(read)

    def part(index: Index) -> np.ndarray:
        numbers = np.asarray(np.arange(math.prod(leading)).reshape(leading)[index[: len(leading)]])
        result = np.empty(np.broadcast_to(0, (*leading, *block))[index].shape, np.complex64)
        for place, number in np.ndenumerate(numbers):
            result[place] = cached(int(number))[index[len(leading) :]]
        return result

    return LazyArray((*leading, *block), part)


class _PlaneReader:
    """Reads parts of a container that gives one plane at a time.

    A compressed stream can only be read forwards, so the reader keeps its place in one between calls.
    """

    def __init__(self, stack: Stack) -> None:
        self._stack = stack
        self._stream: Iterator[np.ndarray] | None = None
        self._next_number = 0

    def __call__(self, index: Index) -> np.ndarray:
        with reading(self._stack.path, self._stack.kind):
            return from_planes(self._stack.shape, index, self._window)

    def all_planes(self) -> Iterator[np.ndarray]:
        with reading(self._stack.path, self._stack.kind):
            yield from self._stack.stored_planes()

    def _window(self, number: int, window: Window) -> np.ndarray:
        if self._stack.access == "any plane":
            return self._stack.stored_window(number, window)
        stream, self._stream = self._stream, None  # A stream that fails is not used again.
        if stream is None or number < self._next_number:
            stream, self._next_number = self._stack.stored_planes(), 0
        plane = next(islice(stream, number - self._next_number, None))
        self._stream, self._next_number = stream, number + 1
        return plane[window]
