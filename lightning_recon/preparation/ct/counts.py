"""From a detector row's counts to line integrals."""

import numpy as np
from scipy import ndimage

from lightning_recon.errors import InputError

_DARKEST = 1e-4
"""The least transmission believed, which keeps the logarithm finite."""


def line_integrals(counts: np.ndarray, flat: np.ndarray, dark: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """-log of the corrected `(views, bins)` counts, and each sample's statistical weight.

    Samples that say nothing are interpolated from their neighbours in the view, and get almost no weight:
    those of dead or stuck pixels, and those at or below the dark level.
    """
    beam, passed = flat - dark, counts - dark
    usual = ndimage.median_filter(np.nan_to_num(beam), 9, mode="mirror")
    alive = (beam > 0.2 * usual) & (beam < 5 * usual) & (beam > 0)
    moving = np.ptp(counts, axis=0) > 0
    # Columns that never change are stuck only if they stand alone among columns that do.
    alive &= moving | ~ndimage.binary_closing(moving, np.ones(4)) | (np.abs(passed[0] - beam) < 0.01 * beam)
    if not alive.any():
        raise InputError("the flat field is nowhere above the dark field; check that they are not swapped")
    good = alive & (passed > 0) & np.isfinite(passed)
    transmission = np.where(good, passed / np.where(alive, beam, 1), _DARKEST)
    sinogram, columns = -np.log(transmission.clip(_DARKEST)), np.arange(len(beam))
    for view in np.flatnonzero(good.any(axis=1) & ~good.all(axis=1)):
        sinogram[view] = np.interp(columns, columns[good[view]], sinogram[view, good[view]])
    weights = np.exp(-sinogram) * np.where(good, beam / np.median(beam[alive]), 0.01)
    return sinogram.astype(np.float32), weights.astype(np.float32)


def remove_stripes(sinogram: np.ndarray) -> np.ndarray:
    """Vo et al. (2018): sorted over the views, a ring's column stands out from its neighbours."""
    order = np.argsort(sinogram, axis=0)
    width = max(5, sinogram.shape[1] // 128 * 2 + 1)
    smoothed = ndimage.median_filter(np.take_along_axis(sinogram, order, axis=0), (1, width), mode="mirror")
    result = np.empty_like(sinogram)
    np.put_along_axis(result, order, smoothed, axis=0)
    return result
