"""The weights and filters of filtered back-projection."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError, require_choice
from lightning_recon.physics.ct.geometry import Geometry

# Windows over the frequency, which is 1 at the cut-off.
FILTERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}
_NARROWEST_WEDGE = math.radians(15)
"""A gap between views must be wider than this to count as a missing wedge."""
_ARC_TAPER = math.radians(30)
"""The angle over which the weights of a short scan fall to 0 at each end of its arc."""
_EDGE_TAPER_BINS = 32
"""The bins over which the weights of an offset detector fall to 0 at its edges."""
_FILTERED_A_THREAD = 2**18
"""Values that a CPU filters at once. While they stay in its cache, it takes under half the time."""


def require_filter(name: str, cutoff: float) -> None:
    require_choice("filter", name, FILTERS)
    if not 0 < cutoff <= 1:
        raise InputError(f"cutoff is {cutoff}; give a share of the Nyquist frequency, above 0 and up to 1")


def ramp_filter(sinogram: Tensor, name: str, cutoff: float, left: int, bins: int) -> Tensor:
    """Filter the last axis at unit spacing, onto `bins` bins that start `left` before the measured ones.

    The filtered views are not zero beyond the detector. Keeping those tails is what makes the
    image's corners right.
    """
    require_filter(name, cutoff)
    needed = bins + sinogram.shape[-1]
    length = min(n for k in (2, 3, 5) if (n := k << max(1, math.ceil(math.log2(needed / k)))) >= needed)
    # Sampling the ramp in space, not in frequency, keeps the mean and so avoids cupping.
    lag = np.abs(np.fft.fftfreq(length, 1 / length)).round()
    impulse = np.where(lag % 2 == 1, -1 / (np.pi * np.maximum(lag, 1)) ** 2, (lag == 0) / 4)
    frequency = np.fft.rfftfreq(length)
    window = FILTERS[name](2 * frequency / cutoff) * (2 * frequency <= cutoff)
    response = np.fft.rfft(impulse).real * window * np.exp(-2j * np.pi * frequency * left)
    rows = sinogram.reshape(-1, sinogram.shape[-1])
    at_once = -(-_FILTERED_A_THREAD * torch.get_num_threads() // length) if rows.is_cpu else len(rows)
    filtered = []
    for part in rows.split(at_once):
        spectrum = torch.fft.rfft(part, length)
        filtered.append(torch.fft.irfft(spectrum * torch.from_numpy(response).to(spectrum), length)[:, :bins])
    return torch.cat(filtered).reshape(*sinogram.shape[:-1], bins)


def view_cells(angles: np.ndarray, period: float) -> tuple[np.ndarray, tuple[float, float] | None]:
    """Return the angle that each view stands for and, if a wedge is missing, the measured arc's (start, length).

    Neighbours share ordinary gaps, and repeated views share one cell. A wedge belongs to no view.
    """
    ticks = round(period * 1e6)
    distinct, which, repeats = np.unique(
        np.round(angles / period * ticks) % ticks, return_inverse=True, return_counts=True
    )
    distinct = distinct * (period / ticks)
    gaps = np.diff(distinct, append=distinct[0] + period)
    around = np.maximum(np.roll(gaps, 1), np.roll(gaps, -1))
    wedge = (gaps > 2.5 * np.maximum(around, np.median(gaps))) & (gaps > _NARROWEST_WEDGE)
    shared = np.where(wedge, around, gaps)
    cells = ((shared + np.roll(shared, 1)) / 2 / repeats)[which]
    if not wedge.any():
        return cells, None
    widest = np.argmax(gaps * wedge)
    missing = gaps[widest] - shared[widest]
    start = distinct[widest] + shared[widest] / 2 + missing
    return cells, (start - period * round((start - angles.min()) / period), period - missing)


def ray_weights(g: Geometry) -> np.ndarray:
    """What each ray is multiplied by before filtering: `(views, bins)` or `(views, 1)`.

    A line that is measured twice is shared smoothly between its two rays. On a short scan these are
    Parker's weights in their general form, c / (c + the other ray's c) for a window c; with an offset
    detector the window also falls off at the detector's edges.
    """
    cells, arc = view_cells(g.angles, 2 * np.pi)
    off_center = abs(g.center - g.shift / g.spacing - (g.bins - 1) / 2) >= 1
    if not g.curvature and (arc is not None or not off_center):
        return view_cells(g.angles, np.pi)[0][:, None]

    fan = np.arctan(g.curvature * g.offsets)
    # Each ray's angle from the ray through the axis; for a parallel beam, its distance.
    aside = fan + np.arctan(g.curvature * g.shift) if g.curvature else g.offsets
    own, other = np.ones((2, 1, g.bins))
    if arc is not None:
        along = g.angles[:, None] - arc[0]
        own, other = (
            _window(a % (2 * np.pi), arc[1], _ARC_TAPER) for a in (along, along + np.pi - 2 * aside)
        )
    elif off_center and g.bins > 1:
        step = (aside[-1] - aside[0]) / (g.bins - 1)
        edge, span = aside[0] - step / 2, g.bins * step
        own, other = (_window(a - edge, span, _EDGE_TAPER_BINS * step) for a in (aside, -aside))
    slant = np.cos(fan) - g.curvature * g.shift * np.sin(fan)
    return cells[:, None] * slant * own / np.maximum(own + other, 1e-30)


def _window(position: np.ndarray, length: float, taper: float) -> np.ndarray:
    """1 inside [0, length], falling smoothly to 0 over `taper` at both ends."""
    return np.sin(np.pi / 2 * np.clip(np.minimum(position, length - position) / taper, 0, 1)) ** 2
