"""TIFF: one image, or a stack of pages."""

import json
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

from lightning_recon.errors import InputError, reading
from lightning_recon.io.containers.plain_binary import Window, read_window
from lightning_recon.io.limits import require_stored
from lightning_recon.io.output import Output
from lightning_recon.io.stack import Stack

_SOFTWARE_PREFIX = "lightning-recon "
"""Starts the Software tag, which holds the geometry that TIFF has no place for."""
# tifffile would add its own lines to our one-line message about a damaged file.
logging.getLogger("tifffile").setLevel(logging.CRITICAL)


class TiffStack(Stack):
    """A file's grey pages. Uncompressed ones are read straight from their place in the file."""

    kind = "TIFF"

    def __init__(self, path: Path) -> None:
        with reading(path, self.kind), tifffile.TiffFile(path) as file:
            series, first = file.series[0], file.pages.first
            if first.samplesperpixel > 1:
                raise InputError(f"{path} is in colour, or has its slices as samples; save it as grey pages")
            shape = series.shape if len(file.series) == 1 else (len(file.pages), *first.shape)
            known = (
                json.loads(first.software[len(_SOFTWARE_PREFIX) :])
                if first.software.startswith(_SOFTWARE_PREFIX + "{")
                else {}
            )
            super().__init__(
                path,
                tuple(known.get("shape", shape)),
                np.array(known["affine"]) if known.get("affine") else None,
            )
            # ImageJ's large stacks have one header, and all slices in a row behind it.
            self._offset = series.dataoffset if len(file.series) == 1 else None
            self._dtype = np.dtype(series.dtype).newbyteorder(file.byteorder)
            self._page_offsets = None if self._offset is not None else _plain_page_offsets(file, len(self))
            last = file.pages[-1]
            end = max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True)))
            declared = max(len(self), (file.imagej_metadata or {}).get("images", 1)) * first.nbytes
            require_stored(
                path, end if self._offset is None else self._offset + declared, path.stat().st_size
            )
        if known:
            self.hounsfield = self.declares_images = known["hounsfield"]
        self.reads_rows = self._offset is not None or self._page_offsets is not None
        if not self.reads_rows:
            self.access = "planes in order"

    def stored_plane(self, index: int) -> np.ndarray:
        return self.stored_window(index, (slice(None), slice(None)))

    def stored_window(self, index: int, window: Window) -> np.ndarray:
        if self._offset is not None:
            offset = self._offset + index * self.shape[-2] * self.shape[-1] * self._dtype.itemsize
        elif self._page_offsets is not None:
            offset = self._page_offsets[index]
        else:
            return tifffile.imread(self.path, key=index)[window]
        with self.path.open("rb", buffering=0) as file:
            return read_window(file, offset, self._dtype, self.shape[-2:], window)

    def stored_planes(self) -> Iterator[np.ndarray]:
        if self.reads_rows:
            yield from super().stored_planes()
            return
        with tifffile.TiffFile(self.path) as file:
            for index in range(len(self)):
                yield file.pages[index].asarray().reshape(self.shape[-2:])


def _plain_page_offsets(file: tifffile.TiffFile, count: int) -> list[int] | None:
    """Return where each page's values start, if all are alike and lie uncompressed between their headers."""
    first, offsets = file.pages.first, []
    for page in file.pages:
        if not (page.is_final and page.shape == first.shape and page.dtype == first.dtype):
            return None
        offsets.append(page.dataoffsets[0])
    return offsets if len(offsets) == count else None


def write_tiff(path: Path, output: Output) -> None:
    """Write float32 pages in ImageJ's dialect, so that ImageJ shows the spacing."""
    affine = None if output.affine is None else output.affine.tolist()
    across, down, through = np.linalg.norm(output.placement[:3, :3], axis=0)
    count = int(np.prod(output.shape[:-2]))
    with tifffile.TiffWriter(path, imagej=True) as file:
        file.write(
            output.real_images(),
            shape=(count, *output.shape[-2:]),
            dtype="<f4",
            resolution=(1 / across, 1 / down),
            metadata={"axes": "ZYX", "spacing": through, "unit": "pixel" if affine is None else "mm"},
            software=_SOFTWARE_PREFIX
            + json.dumps({"shape": output.shape, "affine": affine, "hounsfield": output.hounsfield}),
        )
