"""Step: pair projections of counts with their flat and dark fields."""

from dataclasses import replace
from pathlib import Path

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.bare import read_frames
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes


def attach_fields(acquisition: Acquisition, hints: Hints, notes: Notes) -> Acquisition:
    """Return counts as `(views, rows, bins)`, with the user's flat and dark fields or else the file's."""
    if acquisition.holds != "counts":
        hints.refuse(
            f"{acquisition.path} is taken as a sinogram, not as counts with flat fields", "flat", "dark"
        )
        return acquisition
    counts = acquisition.data.as_frames()
    flats = acquisition.flats if hints.flat is None else read_frames(Path(hints.flat))
    darks = acquisition.darks if hints.dark is None else read_frames(Path(hints.dark))
    for name, frames in (("flat", flats), ("dark", darks)):
        if frames is not None and frames.shape[1:] != counts.shape[1:]:
            raise InputError(
                f"the {name} fields are {frames.shape[1:]} and the projections {counts.shape[1:]}; give "
                "matching ones"
            )
    return replace(acquisition, data=counts, axes=("view", "row", "bin"), flats=flats, darks=darks)
