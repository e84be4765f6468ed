"""The noise in one `(views, bins)` sinogram, from the sinogram alone."""

import math

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.physics.noise import MEDIAN_OF_ABS_NORMAL

_ORDER = 8
"""The order of the finite difference along the detector that removes the signal and leaves the noise."""
_MEDIAN_WITHIN_3_SIGMA = 0.6724
"""As `MEDIAN_OF_ABS_NORMAL`, once the values beyond three standard deviations are left out."""
_GROUPS, _LEAST_GROUP = 6, 200
"""The noise is compared among so many groups of rays of like thickness, each of at least so many samples."""
_THINNEST_RAY = 0.2
"""Rays below this share of the largest line integral count as air, and join no group."""
_SAMPLED_ROWS = 16
"""The most detector rows of a cone beam that the noise is measured on."""
_LEAST_RISE = 1.6
"""By how much the noise must grow from thin to thick rays to count as photon noise."""
_LEAST_PHOTON_NOISE = 1e-4
"""The least noise, relative to the sinogram's RMS, that can be photon noise. Anything quieter is rounding."""
_WIDEST_NOISE_SPREAD = 11
"""The largest ratio of the details' median to their 10th percentile that counts as noise. Gaussian noise has 5.4.

The details of a noise-free sinogram also grow towards its thick rays. Taken for noise, they would get no weight.
"""
_ENOUGH_SAMPLES = 2**18
"""The noise is measured on evenly spread views with at least so many samples."""
_EXTRAPOLATED_BELOW = 0.05
"""Columns of one constant weight, under this share of the mean, continue a truncated sinogram and hold no noise."""


def _detail(sinogram: Tensor) -> Tensor:
    """Return the magnitudes of a high-order difference along the detector, scaled to keep white noise's level.

    Projections are smooth almost everywhere, so those details are mostly noise.
    """
    order = min(_ORDER, sinogram.shape[-1] - 1)
    return sinogram.diff(order).abs() / math.sqrt(math.comb(2 * order, order))


def _enough_views(sinogram: Tensor) -> Tensor:
    return sinogram[:: max(1, sinogram.numel() // _ENOUGH_SAMPLES)]


def _mean_under(values: Tensor, detail: Tensor) -> Tensor:
    """The mean of `values` under each entry of `detail`."""
    return F.avg_pool1d(values, values.shape[-1] - detail.shape[-1] + 1, 1)


def _robust_deviation(detail: Tensor) -> float:
    """Return the standard deviation of the noise, from the median of the details."""
    # Exact zeros come from padding or masking, and say nothing of the noise.
    detail = detail[detail > 0]
    if not len(detail):
        return 0.0
    # The second median leaves out the edges that the first one reveals.
    return (
        float(detail[detail <= 3 * detail.median() / MEDIAN_OF_ABS_NORMAL].median()) / _MEDIAN_WITHIN_3_SIGMA
    )


def _spread(detail: Tensor) -> float:
    """Return the median of the nonzero details over their 10th percentile."""
    low, median = np.percentile(detail[detail > 0].numpy(force=True), [10, 50])
    return float(median / low)


def sinogram_noise(sinogram: Tensor, weights: Tensor | None) -> float:
    """Return the standard deviation of the noise in a sample of weight 1."""
    if weights is not None:
        least, most = weights.aminmax(dim=0)
        measured = (least < most) | (most >= _EXTRAPOLATED_BELOW * weights.mean())
        sinogram, weights = sinogram[:, measured], _enough_views(weights[:, measured])
    detail = _detail(_enough_views(sinogram))
    return _robust_deviation(detail if weights is None else detail * _mean_under(weights, detail).sqrt())


def some_rows(projections: Tensor) -> Tensor:
    """Return the sinograms of a few evenly spread rows of `(views, rows, bins)` projections, one below the other."""
    step = math.ceil(projections.shape[1] / _SAMPLED_ROWS)
    return projections[:, step // 2 :: step].flatten(0, 1)


def counting_weights(data: Tensor, sinogram: Tensor | None = None) -> Tensor | None:
    """Return inverse variances if the noise grows exponentially with the line integral, as photon noise does.

    The growth is measured on `sinogram`, by default the data themselves.
    """
    sinogram = _enough_views(data if sinogram is None else sinogram)
    detail = _detail(sinogram)
    thickness = _mean_under(sinogram, detail)
    inside = thickness > _THINNEST_RAY * thickness.max()
    if int(inside.sum()) < _LEAST_GROUP * _GROUPS:
        return None
    thickness, order = thickness[inside].sort()
    groups = detail[inside][order].tensor_split(_GROUPS)
    levels = np.array([_robust_deviation(group) for group in groups])
    if not levels.min() > _LEAST_PHOTON_NOISE * float(sinogram.square().mean().sqrt()):
        return None
    middles = np.array([float(group.median()) for group in thickness.tensor_split(_GROUPS)])
    if not (levels[-1] > _LEAST_RISE * levels[0] and np.ptp(middles) > 0):
        return None
    if np.median([_spread(group) for group in groups]) > _WIDEST_NOISE_SPREAD:
        return None
    rate = np.polyfit(middles / middles[-1], np.log(levels), 1)[0] / middles[-1]
    # Smoothed, so that a sample's weight hardly depends on its own noise.
    smooth = F.avg_pool1d(data, 5, 1, 2, count_include_pad=False)
    return (-2 * rate * (smooth - middles.mean())).clamp(-10, 10).exp()
