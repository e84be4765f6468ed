"""Writing the half-widths of an image's intervals to a file of their own."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from lightning_recon.io.output import Output, Page


def with_uncertainty_file(output: Output, folder: Path, write: Callable[[Output], None]) -> Output:
    """Return a copy of `output` that passes its uncertainty to `write` as its pages are read.

    The half-widths wait in a temporary file in `folder`. They are written before the last page is given out, so an
    image file never appears without them.
    """
    shape = output.shape[-2:]

    def pages() -> Iterator[Page]:
        with tempfile.TemporaryFile(dir=folder) as waiting:
            held: list[Page] = []
            for page, half_widths in zip(output.pages, output.uncertainty, strict=True):
                waiting.write(half_widths.astype("<f4").tobytes())
                yield from held
                held = [page]
            waiting.seek(0)
            planes = iter(lambda: waiting.read(4 * shape[0] * shape[1]), b"")
            write(
                replace(
                    output,
                    pages=((np.frombuffer(plane, "<f4").reshape(shape), None) for plane in planes),
                    record=lambda: output.record() | {"holds": "half-widths of 90% intervals"},
                )
            )
        yield from held

    return replace(output, pages=pages())
