"""Which k-space samples are taken."""

import numpy as np
from torch import Tensor

from lightning_recon.errors import InputError, require_choice

MASKS = ("random", "equispaced", "uniform", "lines")
_HELD_CALIBRATION_LINES = 1
"""The calibration lines held out on each side. Methods unfold by them, so more would make the trial unlike the scan."""
_REGULAR_SHARE = 0.8
"""A mask is regular if more than this share of its gaps are equal. Those beside a calibration region are shorter."""


def column_mask(
    width: int,
    acceleration: float,
    kind: str = "random",
    center_fraction: float | None = None,
    seed: int | tuple[int, ...] = 0,
    frame: int = 0,
) -> np.ndarray:
    """A boolean `(width,)` mask with a fully sampled centre.

    - `random` and `equispaced` are fastMRI's: the centre counts towards the acceleration.
    - `uniform` is the DIPIIR paper's: every `acceleration`-th column, plus a 6% centre. Each `frame`
      has another offset.
    - `lines` is the MRI paper's: the centre, then random columns up to exactly width / acceleration.

    The centre defaults to fastMRI's 0.32 / acceleration: 8% at 4x and 4% at 8x.
    """
    require_choice("mask", kind, MASKS)
    if not 1 <= acceleration <= width:
        raise InputError(f"acceleration is {acceleration}; give a number from 1 to the {width} columns")
    if center_fraction is None:
        center_fraction = 0.06 if kind == "uniform" else 0.32 / acceleration
    limit = 1 if kind == "uniform" else 1 / acceleration
    if not 0 <= center_fraction <= limit:
        raise InputError(
            f"a centre fraction of {center_fraction:g} does not fit in {acceleration:g}x sampling; "
            f"give one from 0 to {limit:.3g}"
        )
    if acceleration == 1:
        return np.ones(width, dtype=bool)

    count = round(width * center_fraction)
    mask = np.zeros(width, dtype=bool)
    mask[(width - count + 1) // 2 :][:count] = True
    if kind == "uniform":
        # Golden-ratio steps never repeat, however many slices lie between one frame and the next.
        offset = int(frame * (5**0.5 - 1) / 2 % 1 * acceleration)
        mask[np.arange((width // 2 + offset) % acceleration, width, acceleration).astype(int)] = True
    elif kind == "lines":
        spare = max(0, round(width / acceleration) - count)
        mask[np.random.default_rng(seed).choice(np.flatnonzero(~mask), spare, replace=False)] = True
    elif count < width / acceleration:
        from fastmri.data import subsample  # Slow to import: it loads pandas.

        make = subsample.RandomMaskFunc if kind == "random" else subsample.EquispacedMaskFractionFunc
        mask = make([center_fraction], [acceleration])((1, width, 1), seed=seed)[0].flatten().numpy() > 0
    return mask


def point_mask(
    shape: tuple[int, int], acceleration: float, center_fraction: float | None, seed: int | tuple[int, ...]
) -> np.ndarray:
    """A boolean `(H, W)` mask of single samples, as in 3-D scans: a full centre, thinning outwards."""
    if not 1 <= acceleration <= np.prod(shape):
        raise InputError(
            f"acceleration is {acceleration}; give a number from 1 to the {np.prod(shape)} samples"
        )
    side = 0.1 if center_fraction is None else center_fraction
    if not 0 <= side <= acceleration**-0.5:
        raise InputError(
            f"a centre fraction of {side:g} does not fit; give one from 0 to {acceleration**-0.5:.3g}"
        )
    rows, columns = np.meshgrid(*((np.arange(n) - n // 2) / n for n in shape), indexing="ij")
    # Whoever waits least is sampled, and the wait grows with the distance from the centre.
    wait = np.random.default_rng(seed).exponential(size=shape) * (0.1 + np.hypot(rows, columns))
    wait[np.maximum(np.abs(rows), np.abs(columns)) <= side / 2] = 0
    return wait <= np.quantile(wait, 1 / acceleration)


def sampling_mask(
    shape: tuple[int, int],
    acceleration: float,
    kind: str,
    center_fraction: float | None,
    seed: int | tuple[int, ...],
    frame: int = 0,
) -> np.ndarray:
    """Return a boolean `(H, W)` mask: `point_mask` for the kind `points`, and else `column_mask` in every row."""
    require_choice("mask", kind, (*MASKS, "points"))
    if kind == "points":
        return point_mask(shape, acceleration, center_fraction, seed)
    return np.tile(column_mask(shape[1], acceleration, kind, center_fraction, seed, frame), (shape[0], 1))


def is_regular(mask: Tensor) -> bool:
    """Return whether an `(H, W)` mask is mostly evenly spaced lines, whose aliasing is a few sharp copies."""
    rows, columns = mask.any(dim=1), mask.any(dim=0)
    gaps = (rows if rows.float().mean() < columns.float().mean() else columns).nonzero()[:, 0].diff()
    gaps = gaps[gaps > 1]
    return len(gaps) > 2 and float((gaps == gaps.median()).float().mean()) > _REGULAR_SHARE


def outermost_calibration_lines(lines: Tensor) -> list[int]:
    """Return the outermost lines that a regular `(W,)` mask has between its evenly spaced ones, on each side."""
    sampled = lines.nonzero()[:, 0]
    gaps = sampled.diff()
    step = int(gaps[gaps > 1].median()) if (gaps > 1).any() else 1
    extra = sampled[(sampled - sampled[0]) % step != 0].tolist()
    count = min(_HELD_CALIBRATION_LINES, len(extra) // 4)
    return extra[:count] + extra[len(extra) - count :]


def lies_on_lattice(mask: Tensor) -> bool:
    """Return whether all samples of an `(H, W)` mask are evenly spaced, in lines or staggered, with no denser centre.

    Copies of the object then fit the samples as well as the object does.
    """
    places = mask.nonzero().numpy(force=True)
    if len(places) < 2 or min(mask.shape) < 2:
        return False
    rows, columns = (places - places[0]).T
    # Any lattice is part of one that keeps every p-th row, column or diagonal, for a prime p.
    return any(
        not (steps % prime).any()
        for prime in (2, 3, 5, 7)
        for steps in (rows, *(columns + slope * rows for slope in range(prime)))
    )
