"""Making small copies of CT measurements, on which a geometry can be tried quickly."""

import torch
from torch import Tensor

_BLUR = 0.9
"""Standard deviation in coarse bins of the blur that takes out what coarse pixels cannot express."""
_MADE_UP = 0.01
"""Bins at the detector's ends that never have this share of the mean weight are not measurements."""
_LEAST_BINS = 16


def blur_matrix(places: Tensor, step: float, count: int) -> Tensor:
    """Return the `(places, count)` matrix from pixels with these numbers to coarse ones that are `step` as wide."""
    distances = (places[:, None] + 0.5) / step - 0.5 - torch.arange(count)
    blur = (-0.5 * (distances / _BLUR) ** 2).clamp(min=-50).exp()
    return blur / blur.sum(dim=0)


def measured_bins(weights: Tensor | None, bins: int) -> slice:
    """Return the bins without those over which preparation continued the views, as `(views, bins)` weights show."""
    if weights is not None:
        trusted = (weights.amax(dim=0) >= _MADE_UP * weights.mean()).nonzero()[:, 0]
        if len(trusted) >= _LEAST_BINS:
            return slice(int(trusted[0]), int(trusted[-1]) + 1)
    return slice(0, bins)
