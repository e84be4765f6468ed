"""Step: pair projections of counts with their flat and dark fields."""

from dataclasses import replace
from pathlib import Path

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.bare import read_frames
from lightning_recon.io.lazy import LazyArray
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes


def attach_fields(acquisition: Acquisition, hints: Hints, notes: Notes) -> Acquisition:
    """Return counts with the user's flat and dark fields or else the file's, as `(frames, rows, bins)`."""
    if acquisition.holds != "counts":
        hints.refuse(f"{acquisition.path} is taken as {acquisition.holds}, not as counts", "flat", "dark")
        return replace(acquisition, flats=None, darks=None)
    if hints.flat is not None:
        acquisition = replace(acquisition, flats=read_frames(Path(hints.flat)), flat_positions=None)
    darks = acquisition.darks if hints.dark is None else read_frames(Path(hints.dark))
    shape = acquisition.data.shape[1:]
    return replace(
        acquisition,
        flats=_matching_fields("flat", acquisition.flats, shape),
        darks=_matching_fields("dark", darks, shape),
    )


def _matching_fields(name: str, frames: LazyArray | None, shape: tuple[int, ...]) -> LazyArray | None:
    """Return fields for projections of this shape: `(rows, bins)`, or `(bins,)` for a single sinogram."""
    if frames is None or frames.shape[1:] in (shape, (1, *shape)):
        return frames
    if len(shape) == 1 and frames.shape[::2] == (1, *shape):  # One picture, with a frame in each row.
        return frames.transposed((1, 0, 2))
    if frames.shape[:0:-1] == shape:  # Stored like projections whose rotation axis is horizontal.
        return frames.transposed((0, 2, 1))
    raise InputError(
        f"the {name} fields are {frames.shape[1:]} and the projections {shape}; give matching ones"
    )
