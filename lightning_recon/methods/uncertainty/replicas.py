"""The equivariant bootstrap (Tachella and Pereyra, 2024): the result is moved, measured and reconstructed again.

An image that is measured again as it lies comes back almost unchanged, since the method has already removed what
the scan cannot see. Once it is turned and shrunk a little, other detail falls between the samples. The moves are
small, so each part of the object keeps its coils, its photons and its side of a missing wedge.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_recon.methods.base import Solution
from lightning_recon.methods.learned.unrolling import band_coverage
from lightning_recon.methods.problem import Problem
from lightning_recon.physics.intensity import brightness
from lightning_recon.physics.linear_algebra import inner
from lightning_recon.physics.mri.coils import CoilModel
from lightning_recon.physics.rotation import rotated
from lightning_recon.physics.scan import Scan

MOVES = ((7.0, 0.96), (-10.0, 0.93), (-4.0, 0.9))
"""Each replica's turn in degrees, and its scale. Each costs one reconstruction."""
_RESIDUAL_PENALTY = 0.3
"""A multiple of `Problem.gain`. It keeps the image of a residual from growing where the data say little."""
_MEASURED_PENALTY = 0.1
"""A spatial frequency counts as measured where AᴴA is well above this multiple of `Problem.gain`."""


@dataclass(frozen=True)
class Evidence:
    """What is known about the errors of one result. Maps have its shape, and are divided by its brightness.

    Attributes:
        image: the result; for MRI, its magnitude.
        errors: the replicas' mean squared error in that.
        complex_errors: the same with the phase.
        residual: the squared image of what the result leaves of the data.
        replica_residual: the replicas' mean of that.
        put_back: the squared difference from the image that the method fitted, as where it keeps the noise.
        unmeasured: the squared part of the result that the data do not determine.
        measured_detail: the squared fine detail of the data's own image, which includes what the method smoothed away.
        sampling: a few numbers on the kind of scan.
        noise: `Problem.relative_noise`.
        brightness: in the result's units.
    """

    image: Tensor
    errors: Tensor
    complex_errors: Tensor
    residual: Tensor
    replica_residual: Tensor
    put_back: Tensor
    unmeasured: Tensor
    measured_detail: Tensor
    sampling: tuple[float, ...]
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
    term, penalty = problem.term, _MEASURED_PENALTY * problem.gain
    measured_part = term.approximate_inverse(term.normal(fitted), penalty)
    own_image = term.approximate_inverse(term.back_projection, penalty)
    return Evidence(
        image=image,
        errors=means[0],
        complex_errors=means[1],
        residual=residual_power(fitted, term.data),
        replica_residual=means[2],
        put_back=(image - shown(fitted) / (brightness(shown(fitted)) or 1.0)).square(),
        unmeasured=shown((fitted - measured_part) / unit).square(),
        measured_detail=shown(fine_detail(own_image / unit)).square(),
        sampling=_sampling(problem),
        noise=problem.relative_noise,
        brightness=level,
    )


def fine_detail(image: Tensor) -> Tensor:
    """Return each pixel less the mean of its four neighbours."""
    return image - sum(image.roll(shift, axis) for shift in (-1, 1) for axis in (-2, -1)) / 4


def _sampling(problem: Problem) -> tuple[float, ...]:
    """Return what sets kinds of scans apart.

    That is how evenly the high and the low frequencies are measured, the logarithm of the share that is, 1 if the
    sampling varies along one axis only, as with lines of k-space, and 1 for several coils.
    """
    spectrum, data = problem.term.spectrum, problem.term.data
    spectrum = spectrum.reshape(-1, *spectrum.shape[-2:])[0]  # Of a volume, the plane across its axis.
    known = spectrum / (spectrum + _MEASURED_PENALTY * problem.gain)
    along_one_axis = max(float(known.mean(dim=axis).var(correction=0)) for axis in (0, 1))
    return (
        *band_coverage(spectrum),
        math.log(max(float(known.mean()), 1e-3)),
        along_one_axis / (float(known.var(correction=0)) + 1e-3),
        float(data.is_complex() and data.ndim == 3),
    )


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
    moved = rotated(images, math.radians(degrees), scale, mode, "border")
    return moved.clamp(min=min(0.0, float(images.min())))  # Ringing must not make a negative object.
