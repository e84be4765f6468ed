"""Reading parts of pictures that lie uncompressed in a file, row after row."""

from typing import IO

import numpy as np

Window = tuple[int | slice, ...]
"""An index into one picture: its rows and its columns."""


def read_window(
    file: IO[bytes], offset: int, dtype: np.dtype, shape: tuple[int, ...], window: Window
) -> np.ndarray:
    """Return `picture[window]` of the `(H, W)` picture that starts at byte `offset`, reading only its rows.

    Mapping the file instead would make the system read ahead, far beyond a few rows of each picture.
    """
    height, width = shape
    rows = range(height)[window[0]]

    def read(first: int, count: int) -> np.ndarray:
        values = np.empty((count, width), dtype)
        file.seek(offset + first * width * dtype.itemsize)
        unread = values.reshape(-1).view(np.uint8).data
        while unread:
            if not (length := file.readinto(unread)):  # type: ignore[attr-defined]
                raise EOFError("it ends before its last picture")
            unread = unread[length:]
        return values

    if isinstance(rows, int):
        return read(rows, 1)[0, window[1]]
    if rows.step == 1 or not rows:
        return read(max(rows.start, 0), len(rows))[:, window[1]]
    return np.concatenate([read(row, 1) for row in rows])[:, window[1]]
