"""`auto` for PET and SPECT. No network is used, because none was trained on activity or on so few counts."""

from dataclasses import replace

from lightning_recon.errors import InputError
from lightning_recon.methods.auto.choice import tv_with_reason
from lightning_recon.methods.base import Solution
from lightning_recon.methods.emission.mlem import Mlem
from lightning_recon.methods.emission.subsets import has_negative_counts, usual_subset_count
from lightning_recon.methods.problem import Problem
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library


def reconstruct_counts(scan: Scan, noise: float | None) -> Solution:
    """Return the image of `mlem` with its prior or, if something was subtracted from the counts, that of `tv`."""
    if has_negative_counts(scan):
        return tv_with_reason(
            Problem.of(scan, noise), "the data have negative values, so they are not Poisson counts"
        )
    if noise is not None:
        raise InputError(
            "counts set their own noise; leave it out, or use --method mlem --set prior=relative-difference strength=2"
        )
    method = Mlem(subsets=usual_subset_count(scan), prior="relative-difference")
    solution = method(scan, Library())
    choice = {
        "picked": "mlem",
        "reason": "the data are emission counts, so it takes their likelihood with the relative-difference prior",
        "prior": method.prior,
        "subsets": method.subsets,
    }
    return replace(solution, estimates=choice | solution.estimates)
