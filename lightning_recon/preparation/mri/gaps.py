"""Telling the gaps in one slice of k-space from samples that were measured, and are merely zero or small."""

import math

import torch
from torch import Tensor

from lightning_recon.physics.mri.fourier import to_image
from lightning_recon.physics.mri.masks import lies_on_lattice

_ROUNDING = 1e-6
"""Values below this share of the peak may be rounding errors: float32 errs by 1e-7, and scanner noise exceeds 1e-5."""
_LEVELS = 24
"""Half-decades below `_ROUNDING` that are searched, which reaches the errors of double precision."""
_FEWEST_GAPS, _MOST_BETWEEN = 0.02, 0.01
"""Rounding errors must be at least the first share of all samples. The decade that parts them from the measured ones
may hold at most the second share of the smaller of the two groups."""
_NEARLY_WHOLE_LINE, _NEARLY_WHOLE_GRID = 0.9, 0.99


def magnitudes(samples: Tensor) -> Tensor:
    """Return the `(H, W)` largest real or imaginary part of any coil."""
    return torch.view_as_real(samples).abs().amax(dim=0).amax(dim=-1)


def above_rounding(magnitude: Tensor) -> Tensor | None:
    """Return flags of the `(H, W)` values that are more than rounding errors, or `None` if all nonzero ones are.

    The errors must stand apart from the rest. The k-space of a smooth, noise-free object fades into them instead.
    """
    relative = magnitude.double() / magnitude.max()
    fewest = _FEWEST_GAPS * relative.numel()
    values = relative[relative > 0]
    if (values < _ROUNDING).sum() < fewest:
        return None
    best, limit = _MOST_BETWEEN, None
    for level in (_ROUNDING * 10 ** (-step / 2) for step in range(_LEVELS)):
        below, above = (
            int((values < level / math.sqrt(10)).sum()),
            int((values > level * math.sqrt(10)).sum()),
        )
        if (
            below >= fewest
            and above
            and (between := (len(values) - below - above) / min(below, above)) < best
        ):
            best, limit = between, level
    if limit is None:
        return None
    flags = relative > limit
    # A few values fall on the wrong side of any limit, so whole lines go by their majority.
    for axis in (0, 1):
        share = flags.float().mean(dim=axis, keepdim=True)
        if ((share > _NEARLY_WHOLE_LINE) | (share < 1 - _NEARLY_WHOLE_LINE)).all():
            return (share > 0.5) & (magnitude > 0)
    return flags


def with_chance_zeros(nonzero: Tensor) -> Tensor:
    """Return the `(H, W)` flags of nonzero samples, with the few measured ones added that are zero by chance.

    Those lie in rows and columns that are otherwise whole, away from the strong centre of k-space.
    """
    grid = nonzero.any(dim=1, keepdim=True) & nonzero.any(dim=0)
    rows, columns = ((torch.arange(side) - side // 2).abs() > side // 16 for side in nonzero.shape)
    if nonzero.sum() < _NEARLY_WHOLE_GRID * grid.sum():
        return nonzero
    return nonzero | (grid & (rows[:, None] | columns))


def zeros_are_true(samples: Tensor, nonzero: Tensor) -> bool:
    """Return whether the zeros of `(coils, H, W)` belong to a noise-free object, as those of a box's sinc do.

    Leaving samples out smears an object across the image. So the zeros are true if part of it is still empty,
    unless they are evenly spaced, which makes sharp copies.
    """
    height, width = nonzero.shape
    if not nonzero[height // 2, width // 2]:
        return False
    image = to_image(samples[samples[:, height // 2, width // 2].abs().argmax()]).abs()
    empty = image < _ROUNDING * image.max()
    for flags, is_empty in ((nonzero, empty), (nonzero.T, empty.T)):
        columns = is_empty.all(dim=0)
        if (flags != flags[:, :1]).any() and not (columns[1:] & columns[:-1]).any():
            return False
    return not lies_on_lattice(nonzero)
