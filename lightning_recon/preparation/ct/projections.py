"""Radiographs of counts, `(views, rows, bins)`, with flat and dark fields. Each detector row is a slice."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io.limits import require_plausible
from lightning_recon.io.stack import Stack
from lightning_recon.preparation.ct.pipeline import Sinograms

_VALUES_A_BLOCK = 2**24
"""Files are laid out by views, so rows are read in blocks."""
_AXIS_ROWS = 8


@dataclass(frozen=True)
class Frames:
    """`rows(span)` reads those rows of every frame."""

    shape: tuple[int, ...]
    rows: Callable[[slice], np.ndarray]

    @classmethod
    def of(cls, stack: Stack) -> "Frames":
        return cls(
            (len(stack), *stack.shape[-2:]), lambda span: np.stack([frame[span].copy() for frame in stack])
        )


def corrected(path: Path, counts: Frames, flats: Frames, darks: Frames | None) -> Sinograms:
    from lightning_recon.preparation.ct.counts import line_integrals

    views, height, bins = counts.shape
    require_plausible(path, (height, views, bins))
    for name, frames in (("flat", flats), ("dark", darks)):
        if frames is not None and frames.shape[1:] != (height, bins):
            raise InputError(
                f"the {name} fields are {frames.shape[1:]} and the projections {(height, bins)}; give "
                "matching ones"
            )

    def block(span: slice) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        # The median over frames drops the bright specks of stray photons.
        flat = np.median(flats.rows(span), axis=0)
        dark = np.zeros_like(flat) if darks is None else np.median(darks.rows(span), axis=0)
        return map(line_integrals, counts.rows(span).astype(np.float32).swapaxes(0, 1), flat, dark)

    def slices() -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        step = max(1, _VALUES_A_BLOCK // (views * bins))
        for top in range(0, height, step):
            yield from block(slice(top, top + step))

    def typical() -> np.ndarray:
        step = -(-height // _AXIS_ROWS)
        return np.mean([sinogram for sinogram, _ in block(slice(step // 2, height, step))], axis=0)

    return Sinograms(path, (height, views, bins), slices, typical, center="auto")
