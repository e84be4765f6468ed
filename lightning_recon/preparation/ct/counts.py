"""From a detector row's counts to line integrals."""

import numpy as np
from scipy import ndimage

from lightning_recon.errors import InputError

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
_REPAIRED_WEIGHT = 0.01
"""Of an interpolated sample, relative to a measured one."""


def line_integrals(counts: np.ndarray, flat: np.ndarray, dark: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return -log of the corrected `(views, bins)` counts, and each sample's statistical weight.

    Samples that say nothing are interpolated from their neighbours in the view, and get almost no weight:
    those of dead or stuck pixels, and those at or below the dark level.
    """
    beam, passed = flat - dark, counts - dark
    usual = ndimage.median_filter(np.nan_to_num(beam), _NEIGHBOURHOOD, mode="mirror")
    alive = (beam > _GAIN_RANGE[0] * usual) & (beam < _GAIN_RANGE[1] * usual) & (beam > 0)
    moving = np.ptp(counts, axis=0) > 0
    # Columns that never change are stuck only if they stand alone among columns that do.
    among_moving = ndimage.binary_closing(moving, np.ones(_WIDEST_STUCK_RUN + 1))
    alive &= moving | ~among_moving | (np.abs(passed[0] - beam) < _AIR_TOLERANCE * beam)
    if not alive.any():
        raise InputError("the flat field is nowhere above the dark field; check that they are not swapped")
    good = alive & (passed > 0) & np.isfinite(passed)
    transmission = np.where(good, passed / np.where(alive, beam, 1), _DARKEST)
    sinogram, columns = -np.log(transmission.clip(_DARKEST)), np.arange(len(beam))
    for view in np.flatnonzero(good.any(axis=1) & ~good.all(axis=1)):
        sinogram[view] = np.interp(columns, columns[good[view]], sinogram[view, good[view]])
    weights = np.exp(-sinogram) * np.where(good, beam / np.median(beam[alive]), _REPAIRED_WEIGHT)
    return sinogram.astype(np.float32), weights.astype(np.float32)
