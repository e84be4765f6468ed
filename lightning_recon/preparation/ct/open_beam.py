"""What a detector row would read without the object, from flat fields or from the air beside the object."""

from dataclasses import dataclass

import numpy as np

from lightning_recon.preparation.ct.air import Air

_UNEVEN_BEAM = 0.2
"""A row's air lies this close to the whole detector's, relatively. Where it does not, a holder covers it."""
_SHARED_FLICKER = 0.5
"""If the air at the two ends correlates this well over the views, the beam's changes outweigh the noise."""


@dataclass(frozen=True, eq=False)
class OpenBeam:
    """One detector row's readings without the object.

    Attributes:
        flat: `(bins,)`, with the beam on.
        dark: `(bins,)`, with the beam off.
        drift: each view's beam relative to that of `flat`, `(views, bins)` or `(views, 1)`; `None` if steady.
    """

    flat: np.ndarray
    dark: np.ndarray
    drift: np.ndarray | None = None


def from_flats(flats: np.ndarray, dark: np.ndarray, positions: np.ndarray | None, views: int) -> OpenBeam:
    """Return the open beam of `(frames, bins)` flat fields. Their median drops the specks of stray photons.

    `positions` says how many views came before each frame. The beam changes linearly from one set to the next.
    """
    if positions is None:
        return OpenBeam(np.median(flats, axis=0), dark)
    times = np.unique(positions)
    sets = np.stack([np.median(flats[positions == time], axis=0) for time in times])
    flat = sets.mean(axis=0)
    relative = np.divide(sets - dark, flat - dark, out=np.ones_like(sets), where=(sets > dark).all(axis=0))
    shares = np.stack([np.interp(np.arange(views) + 0.5, times, one) for one in np.eye(len(times))], axis=1)
    return OpenBeam(flat, dark, shares.astype(np.float32) @ relative)


def from_air(counts: np.ndarray, dark: np.ndarray, air: Air, follow_drift: bool) -> OpenBeam:
    """Return the open beam that the air in `(views, bins)` counts shows: a straight line between the two ends."""
    usual = air.level - dark.mean()
    levels, places = [], []
    for strip in air.strips:
        level = np.median(np.nan_to_num(counts[:, strip] - dark[strip]), axis=1)
        if abs(np.median(level) - usual) < _UNEVEN_BEAM * usual:
            levels.append(level)
            places.append((strip.start + strip.stop - 1) / 2)
    if not levels:
        return OpenBeam(dark + usual, dark)
    flat = dark + np.interp(np.arange(len(dark)), places, np.median(levels, axis=1)).astype(np.float32)
    if not (
        follow_drift and len(levels) == 2 and min(map(np.ptp, levels)) > 0 and min(map(np.min, levels)) > 0
    ):
        return OpenBeam(flat, dark)
    if np.corrcoef(levels)[0, 1] < _SHARED_FLICKER:
        return OpenBeam(flat, dark)
    # The object may graze one end in some views, which only ever darkens it.
    drift = np.maximum(*(level / np.median(level) for level in levels))
    return OpenBeam(flat, dark, (drift / np.median(drift))[:, None])
