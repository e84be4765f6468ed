"""Working out what an array holds, where its file does not say."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from lightning_recon.io.acquisition import Acquisition, Contents
from lightning_recon.io.stack import as_single, has_air_peak, sample_plane_number
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes


def identify_contents(acquisition: Acquisition, hints: Hints, notes: Notes) -> Acquisition:
    """Return the acquisition with `holds` set, from one plane's values and whether there are flat fields."""
    if hints.holds is not None:
        return replace(acquisition, holds=cast(Contents, hints.holds))
    if acquisition.holds is not None:
        return acquisition
    data = acquisition.data
    sample = data.plane(sample_plane_number(math.prod(data.shape[:-2])))
    if np.iscomplexobj(sample):
        notes.add("The values are complex, so they are taken as centred k-space.")
        return replace(acquisition, holds="kspace")
    if has_air_peak(as_single(acquisition.path, sample, finite=False)):
        return replace(acquisition, holds="images")
    if acquisition.flats is not None or hints.flat is not None:
        notes.add("There are flat fields, so the values are taken as counts.")
        return replace(acquisition, holds="counts")
    notes.add("The values are real and there are no flat fields, so they are taken as line integrals.")
    return replace(acquisition, holds="line-integrals")
