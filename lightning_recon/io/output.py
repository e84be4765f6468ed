"""A volume on its way to a file, a slice at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lightning_recon.physics.scan import Scan

Page = tuple[np.ndarray, Scan | None]
"""One slice's image, and the data that a method completed for it."""


@dataclass(frozen=True)
class Output:
    """Images to be written, and what is known about them.

    Attributes:
        pages: the slices, through the flattened leading axes of `shape`. They can be read once.
        affine: 4x4 map from (column, row, slice) to RAS millimetres.
        record: returns the method, settings and history, which are complete once `pages` has been read.
        bart_dimensions: BART's dimension for each axis of `shape`, where the input tells.
        uncertainty: the half-widths of each page's intervals. Each can be read once its page has been.
    """

    shape: tuple[int, ...]
    pages: Iterable[Page]
    affine: np.ndarray | None = None
    hounsfield: bool = False
    modality: str | None = None
    record: Callable[[], dict[str, Any]] = dict
    bart_dimensions: tuple[int, ...] | None = None
    uncertainty: Iterable[np.ndarray] = ()

    def real_images(self) -> Iterator[np.ndarray]:
        """Yield each slice as little-endian float32. Complex images become magnitudes."""
        for image, _ in self.pages:
            yield np.ascontiguousarray(np.abs(image) if np.iscomplexobj(image) else image, "<f4")

    @property
    def placement(self) -> np.ndarray:
        """The `affine` or, without one, that of an axial DICOM: columns run to the left and rows to the back."""
        return np.diag([-1.0, -1, 1, 1]) if self.affine is None else self.affine
