"""Examples for the equivariance loss (Chen, Tachella and Davies, 2021).

No part of a scan can teach what no scan measures. But a turned object is as likely as the object, and the scanner
sees other parts of it. So a reconstruction is turned and measured again, and the network has to recover it.
"""

import math

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.methods.problem import Problem
from lightning_recon.modules.patches import unit_noise
from lightning_recon.physics.rotation import rotated
from lightning_recon.physics.scan import center_crop
from lightning_recon.solvers.least_squares import LeastSquares


def turned(image: Tensor, problem: Problem, rng: np.random.Generator) -> Tensor:
    """Return some part of `image`, mirrored and turned at random, as an image that `problem`'s operator can see."""
    image = image.flip([axis for axis in (-2, -1) if rng.random() < 0.5])
    # A quarter turn lays a fully sampled readout's detail across the lines. It would map CT's views onto themselves.
    is_cartesian = problem.operator.kspace_mask() is not None
    image = image.mT if is_cartesian else rotated(image, rng.uniform(0, math.pi))
    height, width = problem.start.shape
    if len(image) > height:
        top = round(rng.triangular(0, 0.5, 1) * (len(image) - height))
        image = image[top : top + height]
    image = center_crop(F.pad(image, (width, width, height, height)), (height, width))
    seen = problem.operator.seen_pixels()
    return image.contiguous() if seen is None else image * (seen > 0).to(image.device)


def measured_again(image: Tensor, problem: Problem, rng: np.random.Generator) -> Problem:
    """Return the problem of a scan of `image` with the operator and the noise level of `problem`."""
    term = problem.term
    noise = problem.noise * unit_noise(term.data, int(rng.integers(2**31))).to(image.device)
    # The slice's own weights follow its own shadow, and not that of the turned image.
    data = term.forward(image) + noise
    if (measured := term.operator.measured_entries(image.device)) is not None:
        data = data * measured
    return problem.with_term(LeastSquares(term.operator, data, None, term.spectrum))
