"""BART's pair of files: sizes in .hdr, and column-major complex64 in .cfl."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lightning_recon.errors import InputError, reading
from lightning_recon.io.atomic import atomic
from lightning_recon.io.limits import require_holdable, require_stored
from lightning_recon.io.output import Output
from lightning_recon.io.stack import Stack, as_single
from lightning_recon.io.text import read_text
from lightning_recon.physics.mri.fourier import to_image

_DIMENSIONS = 16
_COIL, _SLICE = 3, 13


class BartFile(Stack):
    """The last two spatial dimensions that are not 1 are the rows and the columns.

    Attributes:
        axes: the names of the axes of `shape`, as for `--axes`.
    """

    kind = "BART"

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
        self._volume = len(spatial) == 3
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
        self.axes = ",".join([*names.values(), "y", "x"])
        super().__init__(path, tuple(self._stored[axis] for axis in self._order), modality="mri")

    def _all(self) -> np.ndarray:
        return np.memmap(self.path, "<c8", "r", shape=tuple(self._stored), order="F").transpose(self._order)

    def kspace(self) -> Callable[[Any], np.ndarray]:
        """A function that reads a part. 3-D k-space is first transformed along its readout, into slices."""
        if not self._volume:
            return self.part
        require_holdable(self.path, self.shape)
        readout = self.axes.split(",").index("slice")
        return (
            to_image(torch.from_numpy(as_single(self.path, self._all())), dim=(readout,)).numpy().__getitem__
        )


def write_bart(path: Path, output: Output) -> None:
    sizes = [*output.shape[-2:], *[1] * (_DIMENSIONS - 2)]
    sizes[_SLICE] = math.prod(output.shape[:-2])
    with atomic(path.with_suffix(".hdr")) as header, atomic(path) as draft, draft.open("wb") as file:
        for image, _ in output.pages:
            file.write(image.astype("<c8").tobytes("F"))
        header.write_text(f"# Dimensions\n{' '.join(map(str, sizes))}\n")
