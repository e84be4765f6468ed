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
_COIL, _SLICE = 3, 13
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
            d: "coil" if d == _COIL else "slice" if d in (0, _SLICE) else "time"
            for d in used[::-1]
            if d not in spatial[-2:]
        }
        if len(spatial) < 2 or len(set(names.values())) < len(names):
            raise InputError(
                f"{path} has dimensions {sizes}; give Cartesian data with at most coils, slices and one more"
            )
        self._stored, self._order = [sizes[d] for d in used], [used.index(d) for d in (*names, *spatial[-2:])]
        self.axes = (*names.values(), "y", "x")
        super().__init__(path, tuple(self._stored[axis] for axis in self._order), modality="mri")

    def _array(self) -> np.ndarray:
        return np.memmap(self.path, "<c8", "r", shape=tuple(self._stored), order="F").transpose(self._order)


def write_bart(path: Path, output: Output) -> None:
    """Write complex images and their header, and move both files into place."""
    sizes = [*output.shape[-2:], *[1] * (_DIMENSIONS - 2)]
    sizes[_SLICE] = math.prod(output.shape[:-2])
    with atomic(path.with_suffix(".hdr")) as header, atomic(path) as draft, draft.open("wb") as file:
        for image, _ in output.pages:
            file.write(image.astype("<c8").tobytes("F"))
        header.write_text(f"# Dimensions\n{' '.join(map(str, sizes))}\n")
