"""The equivariant bootstrap (Tachella and Pereyra, 2024): the result is moved, measured and reconstructed again.

An image that is measured again as it lies comes back almost unchanged, since the method has already removed what
the scan cannot see. Once it is turned and shrunk a little, other detail falls between the samples. The moves are
small, so each part of the object keeps its coils, its photons and its side of a missing wedge.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.methods.base import Solution
from lightning_recon.methods.problem import Problem
from lightning_recon.physics.intensity import brightness
from lightning_recon.physics.linear_algebra import inner
from lightning_recon.physics.mri.coils import CoilModel
from lightning_recon.physics.scan import Scan

MOVES = ((7.0, 0.96), (-10.0, 0.93), (-4.0, 0.9))
"""Each replica's turn in degrees, and its scale. Each costs one reconstruction."""
_RESIDUAL_PENALTY = 0.3
"""Over the gain. It keeps the image of a residual from growing where the data say little."""


@dataclass(frozen=True)
class Evidence:
    """What is known about the errors of one result. All is over its brightness, and maps have its shape.

    Attributes:
        image: the result; for MRI, its magnitude.
        errors: the replicas' mean squared error in that.
        complex_errors: the same with the phase.
        residual: the squared image of what the result leaves of the data.
        replica_residual: the replicas' mean of that.
        put_back: the squared difference from the image that the method fitted, as where it keeps the noise.
        noise: `Problem.relative_noise`.
        brightness: in the result's units.
    """

    image: Tensor
    errors: Tensor
    complex_errors: Tensor
    residual: Tensor
    replica_residual: Tensor
    put_back: Tensor
    noise: float
    brightness: float


def gather_evidence(
    scan: Scan, solution: Solution, solve: Callable[[Scan], Solution], noise: float | None = None
) -> Evidence:
    """Reconstruct the replicas of one slice by `solve`. `noise` overrides the scan's level. The result repeats."""
    shape, (scan, fitted) = solution.image.shape, _fitted(scan, solution)
    problem, unit = Problem.of(scan, noise), brightness(fitted) or 1.0
    seen, generator = scan.operator.seen_pixels(), torch.Generator().manual_seed(0)

    def parts(image: Tensor) -> Tensor:
        """Two sets of coil maps have an image each, one above the other."""
        return image.reshape(-1, *shape)

    def shown(image: Tensor) -> Tensor:
        return parts(image).abs().norm(dim=0) if image.is_complex() else image

    def residual_power(image: Tensor, data: Tensor) -> Tensor:
        term = problem.term
        gradient = term.adjoint(term.weigh(term.forward(image) - data))
        step = term.approximate_inverse(gradient, _RESIDUAL_PENALTY * problem.gain)
        return shown(step / unit).square()

    means = torch.zeros(3, *shape, device=fitted.device)
    for degrees, scale in MOVES:
        truth = _moved(parts(fitted), degrees, scale).reshape(fitted.shape)
        if seen is not None:
            truth = truth * (seen.to(truth.device) > 0)
        data = _measured(problem, truth, generator)
        replica = solve(replace(scan, data=data))
        refitted = replica.with_maps[1] if replica.with_maps else replica.image
        squares = (
            ((shown(replica.image) - shown(truth)) / unit).square(),
            shown((refitted - truth) / unit).square(),
            residual_power(refitted, data),
        )
        for mean, square in zip(means, squares, strict=True):
            mean += _moved(square, -degrees, 1 / scale, "bilinear") / len(MOVES)

    level = brightness(solution.image) or 1.0
    image = shown(solution.image) / level
    put_back = (image - shown(fitted) / (brightness(shown(fitted)) or 1.0)).square()
    residual = residual_power(fitted, problem.term.data)
    return Evidence(image, means[0], means[1], residual, means[2], put_back, problem.relative_noise, level)


def _fitted(scan: Scan, solution: Solution) -> tuple[Scan, Tensor]:
    """Return a scan whose operator includes any coils, and the image that stands for the object in it."""
    if solution.with_maps is not None:
        return solution.with_maps
    if not scan.coils:
        return scan, solution.image
    # The method used no maps, so its image has neither their phase nor their scale.
    sensed = CoilModel.of(scan, most_sets=1).sense_scan(scan)
    image = torch.polar(solution.image.abs(), sensed.operator.first_image(sensed.data).angle())
    predicted = sensed.operator(image)
    return sensed, image * (inner(predicted, sensed.data) / (inner(predicted, predicted) or 1.0))


def _measured(problem: Problem, image: Tensor, generator: torch.Generator) -> Tensor:
    """Return the image's data, with fresh noise like the scan's."""
    term = problem.term
    noise = torch.randn(term.data.shape, dtype=term.data.dtype, generator=generator).to(term.data.device)
    if term.weights is not None:
        noise = torch.where(term.weights > 0, noise * term.weights.rsqrt(), 0)
    if (measured := term.operator.measured_entries(noise.device)) is not None:
        noise = noise * measured
    return term.forward(image) + problem.noise * noise


def _moved(images: Tensor, degrees: float, scale: float, mode: str = "bicubic") -> Tensor:
    """Return `(..., H, W)` images turned and scaled about their centre. Their borders are continued."""
    if images.is_complex():
        return torch.complex(*(_moved(part, degrees, scale, mode) for part in (images.real, images.imag)))
    height, width = images.shape[-2:]
    cos, sin = (turn(math.radians(degrees)) / scale for turn in (math.cos, math.sin))
    matrix = images.new_tensor([[[cos, -sin * height / width, 0], [sin * width / height, cos, 0]]])
    grid = F.affine_grid(matrix, [1, 1, height, width], align_corners=False)
    planes = images.reshape(1, -1, height, width)
    moved = F.grid_sample(planes, grid, mode, "border", align_corners=False).reshape(images.shape)
    return moved.clamp(min=min(0.0, float(images.min())))  # Ringing must not make a negative object.
