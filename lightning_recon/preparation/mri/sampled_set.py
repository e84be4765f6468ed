"""Step: find which samples of k-space were measured. The others hold zero, or a rounding error, in every coil."""

import torch
from torch import Tensor

from lightning_recon.physics.mri.masks import lies_on_lattice
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.gaps import above_rounding, magnitudes, with_chance_zeros, zeros_are_true
from lightning_recon.preparation.mri.kspace import KSpace, KSpaceSlice, Position
from lightning_recon.preparation.notes import Notes

_WHOLE_LINES = 0.99
"""A mask is described as rows or columns if it fills this share of those that it touches."""
_ROUNDED = "Samples that hold only rounding errors count as not sampled (--skip rounding)."
_TRUE_ZEROS = (
    "The zeros in k-space are those of a noise-free object, so they count as sampled (--skip true-zeros)."
)


def find_sampled_set(kspace: KSpace, hints: Hints, notes: Notes) -> KSpace:
    """Return k-space with each slice's sampled set, be it columns, rows or points.

    A slice's own values decide, so it comes out alike whichever others are selected. This reads them all once,
    which also finds a NaN or a cut-off end before any reconstruction.
    """
    may_guess, findings = not kspace.acquisition.sampling_is_known, set[str]()

    def sampled_set(samples: Tensor, allowed: Tensor) -> Tensor:
        magnitude = magnitudes(samples) * allowed
        nonzero, finding = magnitude > 0, None
        if not nonzero.any():
            return nonzero
        if may_guess and not hints.skips("rounding") and (flags := above_rounding(magnitude)) is not None:
            nonzero, finding = flags, _ROUNDED
        mask = with_chance_zeros(nonzero) & allowed
        has_gaps = not torch.equal(mask, allowed)
        if may_guess and has_gaps and not hints.skips("true-zeros") and zeros_are_true(samples, nonzero):
            mask, finding = allowed, _TRUE_ZEROS
        findings.update([finding] if finding and has_gaps else [])
        return mask

    typical = sampled_set(*kspace.typical)

    def with_sampled_set(samples: Tensor, allowed: Tensor, _: Position) -> KSpaceSlice:
        mask = sampled_set(samples, allowed)
        return samples, mask if mask.any() else typical  # An empty slice says nothing of how it was sampled.

    found = kspace.changed(with_sampled_set)
    masks = (found.read(position)[1] for position in found.positions())
    first = next(masks)
    differ, shares = False, [float(first.float().mean())]
    for mask in masks:
        differ = differ or not torch.equal(mask, first)
        shares.append(float(mask.float().mean()))
    for finding in sorted(findings):
        notes.add(finding)
    if differ:
        notes.add(
            f"Slices differ in their sampling, and hold {sum(shares) / len(shares):.1%} of k-space on average."
        )
    elif not first.all():
        notes.add(f"{shares[0]:.1%} of k-space is sampled, {_pattern(first)}.")
        if len(kspace.typical[0]) == 1 and lies_on_lattice(first):
            notes.warn(
                "One coil cannot unfold evenly spaced samples with no centre, so the image will be aliased."
            )
    return found


def _pattern(mask: Tensor) -> str:
    """Return in words how an `(H, W)` mask is laid out."""
    for name, lines in (("columns", mask.any(dim=0)), ("rows", mask.any(dim=1))):
        if not lines.all() and mask.float().mean() >= _WHOLE_LINES * lines.float().mean():
            return f"in {int(lines.sum())} of {len(lines)} {name}"
    return "not in whole rows or columns"
