"""Comparison pictures."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from lightning_recon.io.atomic import atomic

_INCHES = 3.4
"""The side of one image in the figure."""


def draw_grid(
    path: Path, title: str, rows: list[dict[str, np.ndarray]], windows: list[tuple[float, float]]
) -> None:
    """Each row is its images by caption, all in that row's grey window."""
    columns = max(map(len, rows))
    figure = Figure((_INCHES * columns, (_INCHES + 0.3) * len(rows) + 0.3), layout="constrained")
    figure.suptitle(title)
    grid = figure.subplots(len(rows), columns, squeeze=False)
    for axes in grid.flat:
        axes.set_axis_off()
    for line, row, (low, high) in zip(grid, rows, windows, strict=True):
        for axes, (caption, image) in zip(line, row.items(), strict=False):
            axes.imshow(np.abs(image) if np.iscomplexobj(image) else image, cmap="gray", vmin=low, vmax=high)
            axes.set_title(caption)
    with atomic(path) as draft:
        figure.savefig(draft, dpi=120)
