"""An 8-bit preview."""

from pathlib import Path

import numpy as np
from PIL import Image


def write_preview(path: Path, images: np.ndarray) -> None:
    """The middle slice, windowed so that a few extreme pixels do not darken the rest."""
    slices = images.reshape(-1, *images.shape[-2:])
    image = slices[len(slices) // 2]
    low, high = np.percentile(image, (0.5, 99.8))
    grey = np.clip((image - low) / ((high - low) or 1), 0, 1)
    Image.fromarray(np.round(255 * grey).astype(np.uint8)).save(path, "PNG")
