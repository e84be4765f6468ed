"""Step: find which samples of k-space were measured. The others hold zero in every coil."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.kspace import KSpace, KSpaceSlice
from lightning_recon.preparation.notes import Notes

_SHARED_PATTERN_SHARE = 0.99
"""A slice with this share of the volume's sampled set has that set: a few samples are zero by chance."""


def find_sampled_set(kspace: KSpace, hints: Hints, notes: Notes) -> KSpace:
    """Return k-space with each slice's sampled set, be it columns, rows or points.

    This reads the whole volume once, which also finds a NaN or a cut-off end before any reconstruction.
    """
    anywhere, counts = torch.tensor(False), []
    for samples, allowed in kspace.slices():
        nonzero = _nonzero(samples, allowed)
        anywhere = anywhere | nonzero
        counts.append(int(nonzero.sum()))
    total = int(anywhere.sum())
    # An empty slice is zero throughout, which says nothing of how it was sampled.
    has_own_set = [0 < count < _SHARED_PATTERN_SHARE * total for count in counts]
    if any(has_own_set):
        mean_share = sum(counts) / len(counts) / anywhere.numel()
        notes.add(f"Slices differ in their sampling, and hold {mean_share:.1%} of k-space on average.")
    elif total < anywhere.numel():
        notes.add(f"{total / anywhere.numel():.1%} of k-space is sampled, {_pattern(anywhere)}.")

    def slices() -> Iterator[KSpaceSlice]:
        for own, (samples, allowed) in zip(has_own_set, kspace.slices(), strict=True):
            shared = anywhere & allowed
            yield samples, _nonzero(samples, allowed) if own else shared if shared.any() else anywhere

    return replace(kspace, slices=slices)


def _nonzero(samples: Tensor, allowed: Tensor) -> Tensor:
    return (samples != 0).any(dim=0) & allowed


def _pattern(mask: Tensor) -> str:
    """Return in words how an `(H, W)` mask is laid out."""
    for name, lines in (("columns", mask.any(dim=0)), ("rows", mask.any(dim=1))):
        if not lines.all() and mask.float().mean() >= _SHARED_PATTERN_SHARE * lines.float().mean():
            return f"in {int(lines.sum())} of {len(lines)} {name}"
    return "not in whole rows or columns"
