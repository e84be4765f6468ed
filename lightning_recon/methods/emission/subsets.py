"""Checking that a scan holds counts, and splitting it into the ordered subsets that EM takes."""

from typing import Any

import numpy as np
import torch

from lightning_recon.errors import InputError
from lightning_recon.methods.needs import has_view_subsets
from lightning_recon.physics.operator import Samples, masked_samples
from lightning_recon.physics.probing import random_array
from lightning_recon.physics.scan import Scan
from lightning_recon.solvers.em import Counts

_ROUNDING = 1e-5
"""Negative values within this share of the largest are rounding, as from an FFT."""
_PROBES = 3
_USUAL_SUBSETS, _LEAST_VIEWS_A_SUBSET = 4, 8


def has_negative_counts(scan: Scan) -> bool:
    """Whether a sample that is used, and real, is below zero."""
    data = scan.data if scan.weights is None else scan.data * (scan.weights > 0)
    return bool(data.min() < -_ROUNDING * data.max())


def require_counts(scan: Scan) -> None:
    """Refuse data that cannot be counts, and an operator that can make negative ones."""
    if scan.data.is_complex():
        raise InputError("mlem needs counts, and these data are complex; use tv or another method")
    if has_negative_counts(scan):
        raise InputError(
            f"mlem needs counts, and these data reach {float(scan.data.min()):.3g}; give them before any "
            "subtraction or logarithm, or use tv"
        )
    operator = scan.operator
    if has_view_subsets(operator):
        return
    for seed in range(_PROBES):  # Single entries, because sums could hide a negative lobe.
        for apply, shape in ((operator, operator.image_shape), (operator.adjoint, operator.data_shape)):
            draws = random_array(shape, torch.float32, scan.data.device, seed)
            response = apply((draws == draws.max()).float())
            if response.is_complex() or response.min() < -_ROUNDING * response.max():
                raise InputError(
                    f"mlem needs an operator without negative or complex entries, and {type(operator).__name__} "
                    "has some; use tv or another method"
                )


def usual_subset_count(scan: Scan) -> int:
    """Return a number of subsets that saves time and that even a scan of few counts bears."""
    is_enough = has_view_subsets(scan.operator) and len(scan.data) >= _USUAL_SUBSETS * _LEAST_VIEWS_A_SUBSET
    return _USUAL_SUBSETS if is_enough else 1


def ordered_subsets(scan: Scan, count: int) -> list[Counts]:
    """Deal the views out in turn or, for another operator, the entries of the data's first axis."""
    operator: Any = scan.operator
    data, weights = scan.data.relu(), scan.weights
    if count > len(data):
        raise InputError(f"subsets is {count}, and the scan has {len(data)} views; give at most that many")
    if count == 1:
        return [Counts(Samples(operator, data, weights))]
    if has_view_subsets(operator):
        order = np.argsort(operator.angles)
        parts = [
            Samples(
                operator.with_angles(operator.angles[views]),
                data[views],
                None if weights is None else weights[views],
            )
            for views in (order[first::count].copy() for first in range(count))
        ]
    else:
        turns = (torch.arange(len(data), device=data.device) % count).view(-1, *[1] * (data.ndim - 1))
        parts = [masked_samples(operator, data, weights, turns == first) for first in range(count)]
    return [Counts(part) for part in parts]
