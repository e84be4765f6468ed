"""Prior image constrained compressed sensing: the review's equation 5 (Chen, Tang and Leng, 2008)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from pathlib import Path

import torch
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.io.images.opening import open_images, physical
from lightning_recon.methods.base import Solution
from lightning_recon.methods.iterative import Iterative, Outcome
from lightning_recon.methods.needs import ANY_2D_OPERATOR
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import solve_tv, tv_weight
from lightning_recon.physics.linear_algebra import inner
from lightning_recon.physics.mri.fourier import smoothed_phase
from lightning_recon.physics.scan import Scan, center_crop
from lightning_recon.physics.stream import ScanStream
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.constraints import constrained
from lightning_recon.priors.tv import AnchoredVariation


@dataclass(frozen=True)
class Piccs(Iterative):
    """Total variation of the change from an earlier image of the object. Needs no training.

    Attributes:
        prior: a file of images, aligned with the result: one for each slice, or one for all. Its scale is
            fitted to the data.
        alpha: the change's share of the penalty; the rest is the image's own variation. 1 is equation 5.
    """

    operators = ANY_2D_OPERATOR
    most_map_sets = 1  # The prior is one image.
    prior: str | None = None
    alpha: float = 0.7
    tolerance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha > 1:
            raise InputError(f"alpha is {self.alpha}; give a share from 0 to 1")

    @property
    def inputs(self) -> list[Path]:
        return [] if self.prior is None else [Path(self.prior)]

    def over(self, scans: ScanStream, library: Library) -> Iterator[tuple[Scan, Solution]]:
        if self.prior is None:
            raise InputError("piccs needs an earlier image of the object; add --set prior=FILE")
        stack = open_images(Path(self.prior))
        if stack.shape[-2:] != scans.image_shape[-2:] or len(stack) not in (1, len(scans)):
            raise InputError(
                f"the prior has shape {stack.shape} and the result {scans.image_shape}; give a matching one"
            )
        images = repeat(stack[0]) if len(stack) == 1 else iter(stack)
        for scan, image in zip(scans.slices(), images, strict=False):
            prior = physical(torch.from_numpy(image), stack).to(scan.data.device)
            yield scan, self.attempt(scan, partial(self._with_prior, prior=prior, library=library))

    def __call__(self, scan: Scan, library: Library) -> Solution:
        return next(self.over(ScanStream.of(scan), library))[1]

    def _with_prior(self, scan: Scan, prior: Tensor, library: Library) -> Solution:
        problem = Problem.of(scan, self.noise)
        return self.solve_problem(replace(problem, start=_fit_to_data(prior, problem)), library)

    def _solve(self, problem: Problem, nonnegative: bool, library: Library) -> Outcome:
        weight = self.strength * (self.weight or tv_weight(problem))
        prox = AnchoredVariation(weight, problem.start, self.alpha, nonnegative)
        real = problem.start.is_complex() and (self.real or nonnegative)
        return solve_tv(problem, constrained(prox, real, False), weight, self.iterations, self.tolerance)


def _fit_to_data(prior: Tensor, problem: Problem) -> Tensor:
    """Return the prior on the operator's grid and at the data's scale. A magnitude takes the scan's smooth phase."""
    start, term = problem.start, problem.term
    if prior.is_complex() and not start.is_complex():
        raise InputError("the prior is complex, and this scan's image is real; give a real image")
    whole = start.clone()
    shown = center_crop(whole, (prior.shape[0], prior.shape[1]))
    if start.is_complex() and not prior.is_complex():
        prior = prior * center_crop(smoothed_phase(start), (prior.shape[0], prior.shape[1]))
    shown.zero_()
    outside = whole.clone()
    shown.copy_(prior / (prior.abs().max().clamp(min=1e-30)))
    seen = term.forward(whole - outside)
    shown *= seen.flatten().vdot((term.data - term.forward(outside)).flatten()) / (inner(seen, seen) or 1.0)
    return whole
