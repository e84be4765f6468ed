"""Finding and removing stripes, after Vo, Atwood and Drakopoulos, Optics Express 26, 28396 (2018).

Once each column of a sinogram is sorted over the views, a faulty one stands out from its neighbours.
"""

import numpy as np
from scipy import ndimage

from lightning_recon.preparation.ct.air import noise_level
from lightning_recon.preparation.ct.repair import REPAIRED_WEIGHT, interpolate_gaps
from lightning_recon.preparation.ct.sinograms import WeightedSinogram

_NARROWEST_WINDOW, _WIDEST_WINDOW, _BINS_PER_RADIUS = 5, 31, 96
"""The median filter reaches one bin further to each side for every 96 of the detector; a wider one bends
the traces of dense parts. Five are enough for a stripe two bins wide."""
_WIDE_STRIPES = 5
"""How many times wider the filter is that looks for wide stripes."""
_ROUGHNESS_RATIO = 3
"""A column that changes between views this many times more or less than its neighbours does not follow the beam."""
_SIGNIFICANCE = 6
"""Standard deviations by which a stripe stands out."""
_FAINTEST = 0.005
"""A stripe below this share of the sinogram's range gives no ring worth a note."""
_STRAY_QUANTILE = 0.7
"""A faulty column strays in more than three views of ten. A wire's trace crosses it in fewer."""
_CHECKED_VIEWS = 64


def remove_stripes(sinogram: np.ndarray, weights: np.ndarray | None = None) -> WeightedSinogram:
    """Return `(views, bins)` line integrals without stripes, and weights that distrust the erratic columns."""
    width = int(np.clip(sinogram.shape[1] // _BINS_PER_RADIUS * 2 + 1, _NARROWEST_WINDOW, _WIDEST_WINDOW))
    erratic = _erratic_columns(sinogram, width)
    sinogram = interpolate_gaps(sinogram.copy(), np.broadcast_to(~erratic, sinogram.shape))
    order = np.argsort(sinogram, axis=0)
    original = ranked = np.take_along_axis(sinogram, order, axis=0)
    wide = _median_across(ranked, _WIDE_STRIPES * width)
    ranked = np.where(_wide_stripes(ranked - wide, ranked), wide, ranked)
    # A pixel's error changes slowly with the intensity. What changes quickly is the object, and is kept.
    errors = _median_across((original - _median_across(ranked, width)).T, max(1, len(ranked) // 6) * 2 + 1).T
    np.put_along_axis(sinogram, order, original - errors, axis=0)
    return sinogram, None if weights is None else np.where(erratic, REPAIRED_WEIGHT * weights, weights)


def count_stripes(sinogram: np.ndarray, center: float) -> int:
    """Return how many columns differ from their neighbours in most views.

    Those with a mirror image in the axis at column `center` are left out, as a tube or a central wire gives them.
    """
    views = sinogram[:: max(1, len(sinogram) // _CHECKED_VIEWS)]
    offsets = np.abs(np.median(views - _median_across(views, _NARROWEST_WINDOW), axis=0))
    noise = np.median(np.abs(np.diff(views - np.roll(views, 1, axis=1), axis=0)), axis=0)
    least = np.maximum(_FAINTEST * np.ptp(views), _SIGNIFICANCE * noise / np.sqrt(len(views)))
    is_stray = _stray_columns(views)
    columns, faint = (np.flatnonzero(is_stray | (offsets > limit)) for limit in (least, least / 2))
    return int((np.abs(columns[:, None] + faint - 2 * center) > 1.5).all(axis=1).sum())


def _median_across(values: np.ndarray, width: int) -> np.ndarray:
    """Return the running median along each row. SciPy is many times faster on one long line than on rows."""
    reach = width // 2
    padded = np.pad(values, ((0, 0), (reach, reach)), "reflect")
    return ndimage.median_filter(padded.ravel(), width).reshape(padded.shape)[:, reach:-reach]


def _erratic_columns(sinogram: np.ndarray, width: int) -> np.ndarray:
    """Return flags for the columns that flicker or hardly respond."""
    roughness = np.abs(np.diff(sinogram, axis=0)).mean(axis=0)
    usual = _median_across(roughness[None], 2 * width + 1)[0]
    return (
        (roughness > _ROUGHNESS_RATIO * usual)
        | (_ROUGHNESS_RATIO * roughness < usual)
        | _stray_columns(sinogram)
    )


def _stray_columns(views: np.ndarray) -> np.ndarray:
    """Return flags for the columns that stray from their neighbours, either way, far more than others nearby do."""
    stray = np.quantile(np.abs(views - _median_across(views, _NARROWEST_WINDOW)), _STRAY_QUANTILE, axis=0)
    usual = _median_across(stray[None], _WIDEST_WINDOW)[0]
    return stray > np.maximum(_SIGNIFICANCE * usual, _FAINTEST * np.ptp(views))


def _wide_stripes(excess: np.ndarray, ranked: np.ndarray) -> np.ndarray:
    """Return flags for the columns whose sorted values all lie far to one side of a wide median."""
    low, high = np.quantile(excess, (0.1, 0.9), axis=0)
    offsets = np.maximum(low, -high)
    least = max(_SIGNIFICANCE * noise_level(ranked.mean(axis=0)), _FAINTEST * np.ptp(ranked))
    return ndimage.binary_dilation(offsets > least)
