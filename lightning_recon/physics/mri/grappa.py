"""GRAPPA (Griswold et al., 2002): each missing column of k-space from the measured columns beside it."""

from collections import defaultdict

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.physics.linear_algebra import norm
from lightning_recon.physics.mri.espirit import calibration_region
from lightning_recon.physics.probing import random_array

_REACH, _NEIGHBOURS = 2, 2
"""The rows that a kernel takes on each side, and the most measured columns."""
_WIDEST_KERNEL = 0.5
"""The widest kernel, as a share of the calibration region's width. That leaves enough places to fit it at."""
_RIDGE = 1e-7
"""The fit's ridge, relative to the mean eigenvalue. The calibration data's own noise does most of the regularising."""


def interpolate_columns(values: Tensor, kspace: Tensor, columns: Tensor) -> Tensor:
    """Return `(coils, H, W)` values with their unsampled columns filled by kernels fitted to `kspace`'s centre.

    `columns` is the `(W,)` mask of both. A column with no measured one within reach stays zero. Unlike coil
    maps, the kernels do not take k-space to be periodic, so they hold up to its edges.
    """
    if (region := calibration_region(columns.expand(kspace.shape[1:]))) is None:
        return values
    centre, filled = kspace[..., region[1]] / kspace.abs().max(), values.clone()
    for offsets, targets in _kernel_shapes(columns, int(_WIDEST_KERNEL * centre.shape[-1])).items():
        places = torch.arange(max(0, -offsets[0]), centre.shape[-1] - max(0, offsets[-1]))
        sources = _neighbourhoods(centre, places, offsets)[_REACH:-_REACH].flatten(0, 1).to(torch.complex128)
        gram = sources.flatten(1).mH @ sources.flatten(1)
        gram.diagonal().add_(_RIDGE * gram.diagonal().mean())
        pull = sources.flatten(1).mH @ centre[:, _REACH:-_REACH, places].flatten(1).T.to(sources)
        given = _neighbourhoods(values, torch.tensor(targets), offsets).flatten(2)
        for rows, inside in _row_bands(values.shape[1]):
            used = inside.expand(sources.shape[1:]).flatten().nonzero()[:, 0]
            weights = torch.linalg.solve(gram[used][:, used], pull[used]).to(values)
            filled[:, rows, targets] = (given[rows][..., used] @ weights).permute(2, 0, 1)
    return filled


def _row_bands(height: int) -> list[tuple[slice, Tensor]]:
    """Return bands of rows, each with the rows of the kernel that lie inside k-space there."""
    steps = torch.arange(-_REACH, _REACH + 1)
    edges = [slice(row, row + 1) for row in (*range(_REACH), *range(height - _REACH, height))]
    return [
        (rows, (rows.start + steps >= 0) & (rows.stop + steps <= height))
        for rows in (slice(_REACH, height - _REACH), *edges)
    ]


def _kernel_shapes(columns: Tensor, widest: int) -> dict[tuple[int, ...], list[int]]:
    """Group the unsampled columns by the offsets of the nearest measured ones that span less than `widest`."""
    sampled, shapes = columns.nonzero()[:, 0], defaultdict(list)
    for column in (~columns).nonzero()[:, 0].tolist():
        offsets = (sampled - column).tolist()
        before, after = [step for step in offsets if step < 0][::-1], [step for step in offsets if step > 0]
        for count in range(_NEIGHBOURS, 0, -1):
            nearest = sorted(before[:count] + after[:count])
            if max(0, *nearest) - min(0, *nearest) < widest:
                shapes[tuple(nearest)].append(column)
                break
    return shapes


def _neighbourhoods(kspace: Tensor, places: Tensor, offsets: tuple[int, ...]) -> Tensor:
    """Return `(H, places, coils, offsets, kernel rows)`: the samples around each one of the columns `places`."""
    padded = F.pad(kspace[..., places[:, None] + torch.tensor(offsets)], (0, 0, 0, 0, _REACH, _REACH))
    return padded.unfold(1, 2 * _REACH + 1, 1).permute(1, 2, 0, 3, 4)


def blend_with_grappa(estimate: Tensor, kspace: Tensor, mask: Tensor, noise: float) -> Tensor:
    """Return an `estimate` of all coils' k-space, moved towards GRAPPA's as far as that is likely to be better.

    GRAPPA's error is taken from a trial on the estimate itself, with fresh noise of that standard deviation.
    The estimate's is taken as the distance between the two. `mask` is `(H, W)`, and must be whole lines.
    """
    if not (mask == mask[:1]).all():
        return (
            blend_with_grappa(estimate.mT, kspace.mT, mask.T, noise).mT
            if (mask.T[:1] == mask.T).all()
            else estimate
        )
    columns, missing = mask[0], ~mask
    remeasured = (
        estimate.cpu() + noise * random_array(estimate.shape, estimate.dtype, mask.device, 0)
    ) * mask
    trial, grappa = (
        interpolate_columns(values, kspace.cpu(), columns) for values in (remeasured, kspace.cpu())
    )
    error, change = ((one - estimate.cpu()) * missing for one in (trial, grappa))
    weight = 1 / (1 + (norm(error) / (norm(change) or 1.0)) ** 2)
    return estimate + weight * change.to(estimate.device)
