"""Step: remove zingers, the single bright readings that stray photons leave, which become lines in the image."""

import numpy as np

from lightning_recon.preparation.ct.air import noise_level
from lightning_recon.preparation.ct.repair import REPAIRED_WEIGHT, interpolate_gaps
from lightning_recon.preparation.ct.rows import calibration_slices
from lightning_recon.preparation.ct.sinograms import Sinograms, WeightedSinogram
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.notes import Notes

_SIGNIFICANCE = 5
"""Standard deviations of noise by which a zinger is brighter than all its surroundings."""
_FAINTEST = 0.05
"""The least depth of a zinger: in line integrals from counts, or as a share of the peak of others."""
_LEAST_CONTRAST = 2
"""Inside the object, a zinger's depth is this many times the range of its surroundings. A gap between parts is not."""
_SURROUNDINGS = np.array(
    [(view, column) for view in (-1, 1) for column in range(-3, 4)]
    + [(0, column) for column in (-4, -3, 3, 4)]
)
"""Offsets in views and bins. They leave out the nearest bins of the same view, as a zinger may cover three."""
_NOISE_VIEWS = 32
_MOST_SPIKES_A_VIEW = 0.25
"""Line integrals that have more negative spikes than this show a thin feature of negative contrast."""


def remove_zingers(sinograms: Sinograms, hints: Hints, notes: Notes) -> Sinograms:
    """Return the sinograms with zingers interpolated. Dense features are dark, so they are never touched."""
    if hints.skips("zingers"):
        return sinograms
    checked = calibration_slices(sinograms.slice_count)
    found = sum(len(find_zingers(*one)[0]) for one in sinograms.read(checked))
    is_whole = len(checked) == sinograms.slice_count
    if not found and (is_whole or sinograms.acquisition.holds == "line-integrals"):
        return sinograms
    where = "" if is_whole else f" in a sample of {len(checked)} slices"
    notes.add(f"Zingers are interpolated (--skip zingers); {found} readings are affected{where}.")
    return sinograms.mapped(lambda _, sinogram, weights: _repaired(sinogram, weights))


def _repaired(sinogram: np.ndarray, weights: np.ndarray | None) -> WeightedSinogram:
    places = find_zingers(sinogram, weights)
    if not len(places[0]):
        return sinogram, weights
    good = np.ones(sinogram.shape, bool)
    good[places] = False
    repaired = interpolate_gaps(sinogram.copy(), good)
    if weights is not None:
        weights = weights.copy()
        weights[places] = REPAIRED_WEIGHT * np.exp(-repaired[places])
    return repaired, weights


def find_zingers(sinogram: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the views and bins of samples far below their surroundings in `(views, bins)` line integrals.

    Without `weights` the scale is unknown, and only samples below air count: no positive object gives those.
    """
    sample = slice(None, None, max(1, len(sinogram) // _NOISE_VIEWS))
    faintest = _FAINTEST if weights is not None else _FAINTEST * np.abs(sinogram[sample]).max()
    padded = np.pad(sinogram, ((1, 1), (0, 0)), "reflect")
    views, bins = np.nonzero(np.minimum(padded[:-2], padded[2:]) - sinogram > faintest)
    if weights is None:
        air_noise = noise = np.full(len(views), noise_level(sinogram[sample]))
    else:  # Photon noise grows as the transmission falls.
        unit = noise_level(sinogram[sample], weights[sample])
        air_noise, noise = np.full(len(views), unit), unit * np.exp(padded[views, bins] / 2)
    values = sinogram[views, bins]
    likely = padded[views, bins] - values > _SIGNIFICANCE * noise
    views, bins, values, noise, air_noise = (one[likely] for one in (views, bins, values, noise, air_noise))
    columns = np.abs(bins[:, None] + _SURROUNDINGS[:, 1])
    last = sinogram.shape[1] - 1
    around = padded[views[:, None] + 1 + _SURROUNDINGS[:, 0], (last - np.abs(last - columns)).clip(0)]
    # The second lowest, so that two zingers near each other do not hide one another.
    around = np.sort(around, axis=1)[:, 1:]
    depth = around[:, 0] - values
    outshines_air = values < -np.maximum(faintest, _SIGNIFICANCE * air_noise)
    stands_out = (weights is not None) & (depth > _LEAST_CONTRAST * (around[:, -1] - around[:, 0]))
    found = (depth > np.maximum(faintest, _SIGNIFICANCE * noise)) & (outshines_air | stands_out)
    if weights is None and (
        found.sum() > _MOST_SPIKES_A_VIEW * len(sinogram) or sinogram[sample].mean() <= 0
    ):
        found[:] = False
    return views[found], bins[found]
