"""From a detector row's counts to line integrals."""

import numpy as np
from scipy import ndimage

from lightning_recon.errors import InputError
from lightning_recon.preparation.ct.open_beam import OpenBeam
from lightning_recon.preparation.ct.repair import REPAIRED_WEIGHT, interpolate_gaps

_DARKEST = 1e-4
"""The least transmission believed, which keeps the logarithm finite."""
_NEIGHBOURHOOD = 9
"""How many bins of the flat field a pixel is compared with."""
_GAIN_RANGE = (0.2, 5)
"""A working pixel's response, relative to its neighbours'. Real gains differ by far less."""
_WIDEST_STUCK_RUN = 3
"""More constant columns in a row are taken for noise-free data rather than for stuck pixels."""
_AIR_TOLERANCE = 0.01
"""A constant column this close to the flat field, relatively, sees only air."""


def line_integrals(counts: np.ndarray, open_beam: OpenBeam) -> tuple[np.ndarray, np.ndarray]:
    """Return -log of the corrected `(views, bins)` counts, and each sample's statistical weight.

    Unusable samples are interpolated from their neighbours in the view, and get almost no weight:
    those of dead or stuck pixels, and those at or below the dark level.
    """
    beam, passed = open_beam.flat - open_beam.dark, counts - open_beam.dark
    usual = ndimage.median_filter(np.nan_to_num(beam), _NEIGHBOURHOOD, mode="mirror")
    alive = (beam > _GAIN_RANGE[0] * usual) & (beam < _GAIN_RANGE[1] * usual) & (beam > 0)
    moving = np.ptp(counts, axis=0) > 0
    # Columns that never change are stuck only if they stand alone among columns that do.
    among_moving = ndimage.binary_closing(moving, np.ones(_WIDEST_STUCK_RUN + 1))
    alive &= moving | ~among_moving | (np.abs(passed[0] - beam) < _AIR_TOLERANCE * beam)
    if not alive.any():
        raise InputError("the flat field is nowhere above the dark field; check that they are not swapped")
    if open_beam.drift is not None:
        passed /= open_beam.drift
    good = alive & (passed > 0) & np.isfinite(passed)
    transmission = np.where(good, passed / np.where(alive, beam, 1), _DARKEST)
    sinogram = interpolate_gaps(-np.log(transmission.clip(_DARKEST)), good)
    weights = np.exp(-sinogram) * np.where(good, beam / np.median(beam[alive]), REPAIRED_WEIGHT)
    return sinogram.astype(np.float32, copy=False), weights.astype(np.float32, copy=False)
