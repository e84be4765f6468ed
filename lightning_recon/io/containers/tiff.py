"""TIFF: one image, or a stack of pages."""

import json
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

from lightning_recon.errors import InputError, reading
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
            last = file.pages[-1]
            end = max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True)))
            declared = max(len(self), (file.imagej_metadata or {}).get("images", 1)) * first.nbytes
            require_stored(
                path, end if self._offset is None else self._offset + declared, path.stat().st_size
            )
        if known:
            self.hounsfield = self.declares_images = known["hounsfield"]
        if self._offset is None:
            self.access = "planes in order"

    def stored_plane(self, index: int) -> np.ndarray:
        if self._offset is None:
            return tifffile.imread(self.path, key=index)
        count = self.shape[-2] * self.shape[-1]
        offset = self._offset + index * count * self._dtype.itemsize
        return np.fromfile(self.path, self._dtype, count, offset=offset).reshape(self.shape[-2:])

    def stored_planes(self) -> Iterator[np.ndarray]:
        if self._offset is not None:
            yield from super().stored_planes()
            return
        with tifffile.TiffFile(self.path) as file:
            for index in range(len(self)):
                yield file.pages[index].asarray().reshape(self.shape[-2:])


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
