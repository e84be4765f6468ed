"""The noise level of data whose operator has no rule for it, found by cross-validation."""

import torch
from torch import Tensor

from lightning_recon.methods.prior_weights import GENERAL_TV_LAW, power_law_weight
from lightning_recon.physics.linear_algebra import single_precision
from lightning_recon.physics.noise import MEDIAN_OF_ABS_NORMAL
from lightning_recon.priors.tv import TotalVariation
from lightning_recon.solvers.admm import admm
from lightning_recon.solvers.least_squares import LeastSquares

_FALL = 2.0
"""Each trial noise level is the one before divided by this."""
_STEPS, _THRESHOLD = 25, 0.03
"""ADMM iterations at each level, and what one proximal step removes, relative to the brightness."""
_CLEAR_GAIN = 0.97
"""A lower level is believed only if the error on held-out data falls below this share."""
_MEDIAN_OF_ABS = {False: MEDIAN_OF_ABS_NORMAL, True: 0.8326}
"""The median magnitude of Gaussian noise of root mean square 1, by whether it is complex."""


def cross_validated_noise(term: LeastSquares, brightness: float, least: float) -> float:
    """Return the noise level, at least `least`, from the TV image that best predicts held-out samples.

    That image's residual lies below the noise on the samples it was fitted to, and above on the others by
    about the same factor, so their geometric mean is taken. The data's own roughness is an upper bound, and
    the search for the best weight starts there.
    """
    bound = max(_roughness(term), least)
    if (parts := term.operator.hold_out(term.data, term.weights)) is None:
        return bound
    kept, held = (LeastSquares(part.operator, part.data, part.weights, term.spectrum) for part in parts)
    image, gain = single_precision(kept.operator.first_image(kept.data)), float(term.spectrum.mean()) or 1.0
    best_error, best_level, noise, level = float("inf"), bound, bound, bound
    while level >= max(least, best_level / _FALL**2):
        weight = power_law_weight(*GENERAL_TV_LAW, level, gain, brightness)
        image, _ = admm(kept, TotalVariation(weight), image, [weight / (_THRESHOLD * brightness)] * _STEPS)
        if (error := held.misfit(image)) < _CLEAR_GAIN * best_error:
            best_error, best_level, noise = error, level, (error * kept.misfit(image)) ** 0.5
        level /= _FALL
    return min(max(noise, least), bound)


def _roughness(term: LeastSquares) -> float:
    """Return the smallest of the noise levels that second differences show, along any axis or two."""
    data = term.data if term.weights is None else term.data * term.weights.sqrt()
    measured = term.operator.measured_entries(data.device)
    if measured is not None:  # In reading order, most measured samples still lie beside their neighbours.
        return _level(data[measured], (0,))
    axes = [(axis,) for axis in range(data.ndim)] + [(-2, -1)] * (data.ndim > 1)
    return min(_level(data, some) for some in axes)


def _level(data: Tensor, axes: tuple[int, ...]) -> float:
    """Return the noise level that second differences along `axes` show.

    Each multiplies white noise by the root of 6. Exact zeros are padding, and are left out.
    """
    if min(data.shape[axis] for axis in axes) < 3:
        return float(data.abs().max())
    for axis in axes:
        data = torch.diff(data, 2, axis) / 6**0.5
    sizes = data.abs()[data != 0]
    return float(sizes.median()) / _MEDIAN_OF_ABS[data.is_complex()] if len(sizes) else 0.0
