"""BART's pair of files: sizes in .hdr, and column-major complex64 in .cfl."""

import math
from pathlib import Path

import numpy as np

from lightning_recon.errors import InputError, reading
from lightning_recon.io.atomic import atomic
from lightning_recon.io.limits import require_stored
from lightning_recon.io.output import Output
from lightning_recon.io.stack import Stack
from lightning_recon.io.text import read_text

_DIMENSIONS = 16
_READ, _PHASE, _COIL, _TIME, _SLICE = 0, 1, 3, 10, 13
"""BART's fixed numbers for these dimensions. Those before the coils' are spatial."""


class BartFile(Stack):
    """A BART array. The last two spatial dimensions that are not 1 are the rows and the columns.

    Attributes:
        axes: the names of the axes of `shape`, as for `--axes`.
        is_3d: whether there are three spatial dimensions. The first, the readout, is then named "slice".
    """

    kind = "BART"
    access = "any part"

    def __init__(self, path: Path) -> None:
        header, path = path.with_suffix(".hdr"), path.with_suffix(".cfl")
        lines = read_text(header, "a BART header").splitlines()
        with reading(path, self.kind):
            sizes = [
                int(word) for word in next(line for line in lines if line.strip() and line[0] != "#").split()
            ]
            require_stored(path, 8 * math.prod(sizes), path.stat().st_size)
        used = [dimension for dimension, size in enumerate(sizes) if size != 1]
        spatial = [dimension for dimension in used if dimension < _COIL]
        self.is_3d = len(spatial) == 3
        names = {
            d: "coil" if d == _COIL else "slice" if d in (_READ, _SLICE) else "time"
            for d in used[::-1]
            if d not in spatial[-2:]
        }
        if len(spatial) < 2 or len(set(names.values())) < len(names):
            raise InputError(
                f"{path} has dimensions {sizes}; give Cartesian data with at most coils, slices and one more"
            )
        self._stored, self._order = [sizes[d] for d in used], [used.index(d) for d in (*names, *spatial[-2:])]
        self.bart_dimensions = (*names, *spatial[-2:])
        self.axes = (*names.values(), "y", "x")
        super().__init__(path, tuple(self._stored[axis] for axis in self._order), modality="mri")

    def _array(self) -> np.ndarray:
        return np.memmap(self.path, "<c8", "r", shape=tuple(self._stored), order="F").transpose(self._order)


def image_dimensions(
    leading: tuple[str, ...], kspace_axes: tuple[str, ...] | None, kspace_dimensions: tuple[int, ...] | None
) -> tuple[int, ...] | None:
    """Return BART's dimension for each axis of images `(*leading, y, x)`, or `None` if one has none.

    Images of a BART file's k-space keep its dimensions, so that BART's tools can combine the two.
    """
    by_name = {"y": _READ, "x": _PHASE, "time": _TIME, "slice": _SLICE}
    if kspace_axes and kspace_dimensions:
        by_name = dict(zip(kspace_axes, kspace_dimensions, strict=False))
    names = (*leading, "y", "x")
    return tuple(by_name[name] for name in names) if set(names) <= set(by_name) else None


def write_bart(path: Path, output: Output) -> None:
    """Write complex images and their header, and move both files into place.

    Axes of unknown meaning are written as (slices, read, phase), with all leading ones counted as slices.
    """
    shape, dimensions = output.shape, output.bart_dimensions
    if dimensions is None or len(dimensions) != len(shape):
        shape, dimensions = (math.prod(shape[:-2]), *shape[-2:]), (_SLICE, _READ, _PHASE)
    size_of = dict(zip(dimensions, shape, strict=True))
    sizes = [size_of.get(dimension, 1) for dimension in range(max(_DIMENSIONS, max(dimensions) + 1))]
    stored = sorted(dimensions)
    stored_shape, order = tuple(size_of[d] for d in stored), [stored.index(d) for d in dimensions]
    with atomic(path.with_suffix(".hdr")) as header, atomic(path) as draft:
        # A slice's values may be spread through the file, so it is mapped. Filling it first makes a full disk
        # an error, and not a crash.
        with draft.open("wb") as file:
            for _ in range(math.prod(shape[:-2])):
                file.write(np.zeros(shape[-2:], "<c8").tobytes())
        for position, (image, _) in zip(np.ndindex(shape[:-2]), output.pages, strict=True):
            # Mapped anew for each slice, so that the pages written do not add up in memory.
            np.memmap(draft, "<c8", "r+", shape=stored_shape, order="F").transpose(order)[position] = image
        header.write_text(f"# Dimensions\n{' '.join(map(str, sizes))}\n")
