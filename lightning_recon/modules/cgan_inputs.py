"""What the conditional GANs are trained on, made from an `Example`."""

from dataclasses import dataclass, replace
from functools import cache
from typing import cast

import numpy as np
import torch
from torch import Tensor

from lightning_recon.datamodules.slices import Example
from lightning_recon.methods.dipiir.missing_data import GeneratedData, GeneratedViews, estimator_for
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import rough_tv
from lightning_recon.modules.patches import random_patches, unit_noise
from lightning_recon.modules.prepared import Prepared
from lightning_recon.networks.base import Network
from lightning_recon.networks.cgan import Grid
from lightning_recon.physics.linear_algebra import Map
from lightning_recon.pretrained.library import Library

_PATCH, _PATCHES = 64, 6
_SPARSE_BINS = 96


@dataclass(eq=False)
class ImagePair(Prepared):
    """The image generator's input and truth, `(B, H, W)`, with noise `levels` and the `size` of error to expect."""

    given: Tensor
    real: Tensor
    levels: Tensor
    size: Tensor


@dataclass(eq=False)
class DataPair(Prepared):
    """A data generator's input, truth and uncertainty, `(1, H, W)`. `for_loss` weighs them for the loss."""

    given: Tensor
    real: Tensor
    uncertainty: Tensor
    for_loss: Map
    measured_share: float

    @classmethod
    def of(cls, missing: GeneratedData, estimate: Tensor | None, real: Tensor, bins: slice) -> "DataPair":
        planes = missing.for_network(estimate), real, missing.uncertainty
        given, real, uncertainty = (plane[None, :, bins].contiguous() for plane in planes)
        return cls(given, real, uncertainty, missing.for_loss, missing.measured_share)


@dataclass(eq=False)
class Consensus(Prepared):
    """Missing data on their way to look like a consensus run's: completed, enhanced, and made to fit an image.

    Enhancing takes the network in training, so a worker cannot go further than this.

    Attributes:
        completed: the shipped network's completion, or `None` if it does not cover the scan.
        rounds: of enhancement.
        truth_share: how far the TV image is moved towards `truth`.
    """

    missing: GeneratedData
    truth: Tensor
    real: Tensor
    bins: slice
    completed: Tensor | None
    rounds: int
    tv_steps: int
    nonnegative: bool
    truth_share: float

    @torch.no_grad()
    def pair(self, network: Network | None) -> DataPair:
        """Finish the estimate. Without a network it is not enhanced."""
        missing, data = self.missing, self.completed
        problem = missing.problem
        if data is not None:
            if network is not None:
                for _ in range(self.rounds):
                    data = missing.enhanced(missing.operator(missing.image(data)), network)
            problem = replace(problem, start=missing.image(data))
        rough = rough_tv(problem, self.tv_steps, self.nonnegative).lerp(self.truth, self.truth_share)
        return DataPair.of(missing, missing.operator(rough), self.real, self.bins)


GanInput = ImagePair | DataPair | Consensus


def gan_input(role: str, training: bool, example: Example, grid: Grid | None = None) -> GanInput:
    """Return what the generator for `role` learns from: parts of the slice in training, and else all of it.

    A sinogram generator with its own `grid` always sees the whole sinogram, at full resolution.
    """
    rng = np.random.default_rng(example.seed)
    example = example if grid else example.coarsened()
    if example.modality == "mri" and training:
        example = example.strip(_PATCH)
    problem = Problem.of(example.scan())
    if role == "image-cgan":
        return _image_pair(example.image, problem, training, rng)
    missing = cast(GeneratedData, estimator_for(problem, grid))
    real, bins = missing.target(example.image), slice(None)
    if training and isinstance(missing, GeneratedViews) and not (missing.wedge or grid):
        # Views are filled locally, so some bins will do.
        left = int(rng.integers(max(1, real.shape[1] - _SPARSE_BINS)))
        bins = slice(left, left + _SPARSE_BINS)
    if role == "completion":
        return DataPair.of(missing, None, real, bins)
    completed, rounds = None, 0
    if missing.is_covered("completion", _shipped()):
        with torch.no_grad():
            completed, rounds = missing.improve(None, _shipped()), int(rng.choice([0, 0, 1, 1, 3]))
    tv_steps, truth_share = int(rng.integers(2, 6)), max(0.0, rng.uniform(-0.4, 0.4))
    consensus = Consensus(
        missing,
        example.image,
        real,
        bins,
        completed,
        rounds,
        tv_steps,
        problem.looks_nonnegative,
        truth_share,
    )
    return consensus if rounds else consensus.pair(None)


@cache
def _shipped() -> Library:
    return Library()


def _image_pair(truth: Tensor, problem: Problem, training: bool, rng: np.random.Generator) -> ImagePair:
    """The iterates of a consensus run hold artefacts and noise in any mix, and so do these inputs."""
    term = problem.term
    planes = torch.stack([truth, term.operator.direct(term.data) - truth]) / problem.brightness
    real, artefacts = (random_patches(planes, _PATCH, _PATCHES, rng) if training else planes[None]).unbind(1)
    levels, shares = (real.real.new_tensor(rng.random((len(real), 1, 1))) for _ in range(2))
    # Levels run from 1.5% to 45% of the brightness, evenly in their logarithm. Half of the patches get only noise.
    levels, shares = 0.015 * 30**levels, (2 * shares - 1).relu()
    noise = unit_noise(real, int(rng.integers(2**31)))
    artefacts = artefacts / (planes[1].abs().square().mean().sqrt() + 1e-6)
    given = real + levels * (shares * artefacts + (1 - shares**2).sqrt() * noise)
    # The error that is left grows with the level, and more with artefacts. The loss is divided by it.
    size = (0.01 * levels).sqrt() * (1 + 4 * shares * levels.sqrt())
    return ImagePair(given, real.contiguous(), levels, size)
