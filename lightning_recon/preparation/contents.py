"""Telling k-space and images from CT measurements, where a file does not say."""

from dataclasses import replace
from typing import cast

import numpy as np

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition, Contents
from lightning_recon.io.stack import as_single, has_air_peak
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes


def identify_contents(acquisition: Acquisition, hints: Hints, notes: Notes) -> Acquisition:
    """Return the acquisition with `holds` as the user or the file says, or as one plane's values show.

    It stays `None` for CT measurements, whose kind `ct.values` finds once their axes are known.
    """
    if hints.holds is None and acquisition.holds is not None:
        return acquisition
    sample = acquisition.data.sample_plane()
    if hints.holds is not None:
        if np.iscomplexobj(sample) and hints.holds not in ("kspace", "images"):
            raise InputError(
                f"{acquisition.path} is complex, so it does not hold {hints.holds}; leave out --holds"
            )
        return replace(acquisition, holds=cast(Contents, hints.holds))
    if np.iscomplexobj(sample):
        notes.add("The values are complex, so they are taken as k-space.")
        return replace(acquisition, holds="kspace")
    if has_air_peak(as_single(acquisition.path, sample, finite=False)):
        return replace(acquisition, holds="images")
    return acquisition
