"""PNG: grey values in, and an 8-bit preview out."""

from pathlib import Path

import numpy as np
from PIL import Image

from lightning_recon.errors import reading
from lightning_recon.io.output import Output
from lightning_recon.io.stack import Stack

_WINDOW_PERCENTILES = (0.5, 99.8)
_LOWEST_HU = -1024
"""Values below this are a scanner's padding."""


class PngStack(Stack):
    """One picture. Colour is turned to grey, and 16 bits are kept."""

    kind = "PNG"

    def __init__(self, path: Path) -> None:
        with reading(path, self.kind), Image.open(path, formats=["PNG"]) as image:
            super().__init__(path, image.size[::-1])

    def stored_plane(self, index: int) -> np.ndarray:
        with Image.open(self.path, formats=["PNG"]) as image:
            return np.asarray(image if image.mode.startswith("I") else image.convert("L"))


def write_preview(path: Path, output: Output) -> None:
    """Write the middle slice, windowed so that a few extreme pixels do not darken the rest."""
    middle = np.prod(output.shape[:-2], dtype=int) // 2
    (image,) = (image for index, image in enumerate(output.real_images()) if index == middle)
    low, high = np.percentile(image.clip(min=_LOWEST_HU) if output.hounsfield else image, _WINDOW_PERCENTILES)
    grey = np.clip((image - low) / ((high - low) or 1), 0, 1)
    Image.fromarray(np.round(255 * grey).astype(np.uint8)).save(path, "PNG")
