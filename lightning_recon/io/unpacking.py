"""Keeping repeated reads of a compressed array from taking quadratic time."""

import math
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import IO

import numpy as np

from lightning_recon.io.containers.plain_binary import Window, read_window

Index = tuple[int | slice, ...]

_WASTED_PASSES = 3
"""Unpacking to disk costs about as much as decoding the whole array this many times."""
_MOST_OF_FREE_DISK = 0.5


def from_planes(
    shape: tuple[int, ...], index: Index, read: Callable[[int, Window], np.ndarray]
) -> np.ndarray:
    """Assemble `array[index]`, given `read(number, window)` that returns a part of one plane."""
    numbers = np.asarray(np.arange(math.prod(shape[:-2])).reshape(shape[:-2])[index[:-2]])
    if numbers.size == 0:
        return np.broadcast_to(np.float32(0), shape)[index]
    # Each part is copied, so that it does not keep its whole plane in memory.
    parts = np.stack([np.array(read(int(number), index[-2:])) for number in numbers.flat])
    return parts.reshape(numbers.shape + parts.shape[1:])


class UnpackingReader:
    """Reads parts of a compressed array, and unpacks it into a temporary file once that pays.

    A few rows of every compressed picture cost as much as all rows. So a scan that is read in many blocks of rows
    would be decoded once for each block. Without room in the temporary folder, it still is.

    Args:
        block: the shape of the pieces that can only be decoded whole.
        read: returns a part, from the compressed file.
        pieces: yields all values in row-major order, a bounded number at a time.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        block: Sequence[int],
        read: Callable[[Index], np.ndarray],
        pieces: Callable[[], Iterator[np.ndarray]],
    ) -> None:
        self._shape, self._block, self._read, self._pieces = shape, block, read, pieces
        self._wasted_values, self._may_unpack = 0, True
        self._unpacked: tuple[IO[bytes], np.dtype] | None = None

    def __call__(self, index: Index) -> np.ndarray:
        if self._unpacked is not None:
            return from_planes(self._shape, index, self._unpacked_window)
        part = self._read(index)
        self._wasted_values += self._decoded_values(index) - part.size
        if self._may_unpack and self._wasted_values > _WASTED_PASSES * math.prod(self._shape):
            self._may_unpack = False
            self._unpack(part.dtype)
        return part

    def _decoded_values(self, index: Index) -> int:
        return math.prod(
            min(side, len(np.unique(np.arange(side)[entry] // step)) * step)
            for side, entry, step in zip(self._shape, index, self._block, strict=True)
        )

    def _unpack(self, dtype: np.dtype) -> None:
        size = math.prod(self._shape) * dtype.itemsize
        try:
            if size > _MOST_OF_FREE_DISK * shutil.disk_usage(tempfile.gettempdir()).free:
                return
            file = tempfile.TemporaryFile()  # noqa: SIM115 (It lives as long as this reader.)
            weakref.finalize(self, file.close)
            for piece in self._pieces():
                if piece.dtype.newbyteorder("=") != dtype.newbyteorder("="):  # A folder of mixed types.
                    file.truncate(0)
                    return
                file.write(piece.astype(dtype, copy=False).tobytes())
            file.flush()
        except OSError:
            return  # The compressed file gives the same values, only more slowly.
        self._unpacked = file, dtype

    def _unpacked_window(self, number: int, window: Window) -> np.ndarray:
        assert self._unpacked is not None
        (file, dtype), plane = self._unpacked, self._shape[-2:]
        return read_window(file, number * math.prod(plane) * dtype.itemsize, dtype, plane, window)
