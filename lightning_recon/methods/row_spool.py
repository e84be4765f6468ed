"""Keeping the detector rows of one slab, in a temporary file if they are too many for memory."""

import io
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import torch
from torch import Tensor

from lightning_recon.errors import InputError


class RowSpool:
    """Holds the last `capacity` rows `(views, bins)` that were added, and gives them back a few views at a time."""

    def __init__(self, file: IO[bytes], capacity: int, views: int, bins: int) -> None:
        self._file, self._capacity, self._views, self._bins = file, capacity, views, bins

    def add(self, number: int, row: Tensor) -> None:
        self._seek(number, 0)
        try:
            self._file.write(row.contiguous().numpy().data)
            self._file.flush()
        except OSError as error:
            size = 4e-9 * self._capacity * self._views * self._bins
            raise InputError(
                f"cannot keep {size:.1f} GB of projections in {tempfile.gettempdir()}: {error.strerror}; set TMPDIR "
                "to a folder with that much room"
            ) from error

    def read(self, rows: range, views: slice) -> Tensor:
        """Return `(views, rows, bins)` of neighbouring views."""
        wanted = range(self._views)[views]
        part = torch.empty(len(rows), len(wanted), self._bins)
        for number, values in zip(rows, part.numpy(), strict=True):
            self._seek(number, wanted.start)
            self._file.readinto(values.data)  # type: ignore[attr-defined]
        return part.transpose(0, 1)

    def _seek(self, number: int, view: int) -> None:
        self._file.seek(4 * self._bins * (number % self._capacity * self._views + view))


@contextmanager
def row_spool(capacity: int, views: int, bins: int, most_bytes: int) -> Iterator[RowSpool]:
    """Yield a spool, which is in memory if it takes no more than `most_bytes`."""
    with io.BytesIO() if 4 * capacity * views * bins <= most_bytes else tempfile.TemporaryFile() as file:
        yield RowSpool(file, capacity, views, bins)
