"""What `auto` does with Cartesian k-space: the cascade, then the measured samples put back."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from lightning_recon.methods.analytic.direct import direct_image
from lightning_recon.methods.auto.cartesian_choice import cascade_or_tv
from lightning_recon.methods.base import Solution
from lightning_recon.methods.problem import Problem
from lightning_recon.physics.intensity import brightness
from lightning_recon.physics.linear_algebra import norm
from lightning_recon.physics.mri.coils import CoilModel, root_sum_of_squares
from lightning_recon.physics.mri.fourier import to_image, to_kspace
from lightning_recon.physics.mri.grappa import blend_with_grappa
from lightning_recon.physics.mri.masks import is_regular
from lightning_recon.physics.mri.sense import Sense
from lightning_recon.physics.operator import count_samples
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library

_NOISY = (0.17, 0.27)
"""As a fully sampled image's noise rises through these shares of its brightness, less of it is kept, and then none.

Routine scans have about 0.1, and are matched. Above that, removing the noise shows more than keeping it.
"""
_FAINT = (0.02, 0.04)
"""As the noise that the method removed rises through these shares of the brightness, none to all is put back.

Fainter noise does not show in the dark regions of a full scan, so there is no level to match.
"""
_CLEAN = 0.01
"""The relative noise below which the network's own error outweighs the data's."""
_NETWORK_ERROR, _LEAST_PENALTY = 0.1, 1e-5
"""The most error assumed of the network, relative to the brightness; and the least penalty that float32 bears."""
_NETWORK_ERROR_SHOWS = (1.0, 2.0)
"""As the residual rises through these multiples of the noise, the assumed error goes from 0 to `_NETWORK_ERROR`."""
_MAP_ERROR_SHOWS = 1.5
"""From a residual of this multiple of the noise, the fit is taken to be limited by errors in the coil maps."""
_MEAN_OF_ROOT = 0.35
"""For n coils' noise, the squared mean magnitude is below the mean square by about this share divided by n."""


def reconstruct_kspace(
    scan: Scan, mask: Tensor, noise: float | None, keep_noise: bool | None, library: Library
) -> Solution:
    """Return the best estimate of the image that the scan would give if it were fully sampled."""
    if scan.operator.is_complete:
        return _fully_sampled(scan)
    model = CoilModel.of(scan) if scan.coils else None
    sensed = scan if model is None else model.sense_scan(scan)
    problem = Problem.of(sensed, noise)
    several_coils = sensed.data.ndim == 3
    refine = partial(_refined if several_coils else _data_consistent, problem)
    solution = cascade_or_tv(problem, library, refine, noise is not None or scan.noise is not None)
    image, misfit = solution.image, solution.estimates["misfit"]
    # The residual bounds the noise, whose estimate also counts an object's finest detail.
    removed_share = min(1.0, misfit / problem.noise)
    if model is not None:
        coil_images, limited_by_maps = model.coil_images(image), misfit > _MAP_ERROR_SHOWS * problem.noise
        if limited_by_maps and problem.relative_noise < _CLEAN and is_regular(mask):
            noise = (model.noise_power / len(coil_images)) ** 0.5
            coil_images = to_image(blend_with_grappa(to_kspace(coil_images), scan.data, mask, noise))
        kept = kept_noise_share(coil_images, model.noise_power, keep_noise)
        if keep_noise is None and not limited_by_maps:  # Else the residual is mostly signal, and goes back.
            kept *= _visible_share(coil_images, removed_share * model.noise_power**0.5)
        _, magnitude = _with_measured_samples(scan, coil_images, model.noise_power, kept)
        phase = model.combined(image).angle()
        return replace(solution, image=torch.polar(magnitude, phase), with_maps=(sensed, image))
    stays_flat = solution.estimates["picked"] == "tv" and not keep_noise
    if several_coils or stays_flat or problem.term.weights is not None:
        return solution
    kept = kept_noise_share(image[None], problem.noise**2, keep_noise)
    if keep_noise is None:
        kept *= _visible_share(image[None], removed_share * problem.noise)
    (filled,), magnitude = _with_measured_samples(scan, image[None], problem.noise**2, kept)
    return replace(solution, image=torch.polar(magnitude, filled.angle()), with_maps=(scan, image))


def _fully_sampled(scan: Scan) -> Solution:
    """Return the direct inverse, with advice in its reason if it is noisy."""
    image, reason = direct_image(scan), "k-space is fully sampled"
    coils = len(scan.data) if scan.coils else 1
    noise = (scan.noise or scan.operator.estimate_noise(scan.data, scan.weights) or 0.0) * coils**0.5
    if noise > _NOISY[0] * brightness(image):
        reason += ", but noisy: --method pnp-admm denoises it"
    return Solution(image, {"picked": "zero-filled", "reason": reason})


def _data_consistent(problem: Problem, image: Tensor) -> Tensor:
    """Return one coil's image with the part of a small residual taken out that noise does not explain."""
    term, misfit = problem.term, problem.term.misfit(image)
    if term.weights is not None or not problem.noise < misfit < _NETWORK_ERROR * term.misfit(0 * image):
        return image
    return image - (1 - (problem.noise / misfit) ** 2) * term.gradient(image)


def _refined(problem: Problem, image: Tensor) -> Tensor:
    """Return the Wiener estimate around the network's image. Clean data from many coils say more than it does."""
    error = float(
        np.interp(problem.term.misfit(image) / problem.noise, _NETWORK_ERROR_SHOWS, (0, _NETWORK_ERROR))
    )
    if problem.relative_noise > _CLEAN or not error > 0:
        return image
    descent, sense = -problem.term.gradient(image) / problem.brightness, cast(Sense, problem.operator)

    def solved(noise_over_error: float) -> Tensor:
        penalty = problem.gain * max(_LEAST_PENALTY, noise_over_error**2)
        return image + problem.brightness * sense.solve_normal(descent, penalty)

    # What even this leaves is the maps' own error, which unfolding amplifies as it does noise.
    excess = problem.term.misfit(refined := solved(problem.relative_noise / error)) / problem.noise
    return refined if excess < _MAP_ERROR_SHOWS else solved(problem.relative_noise * excess / _NETWORK_ERROR)


def _visible_share(coil_images: Tensor, noise: float) -> float:
    """Return 0 for noise that is too faint to see beside these images, rising to 1."""
    return float(np.interp(noise / (brightness(root_sum_of_squares(coil_images)) or 1.0), _FAINT, (0, 1)))


def _with_measured_samples(
    scan: Scan, coil_images: Tensor, noise_power: float, kept: float
) -> tuple[Tensor, Tensor]:
    """Return the coil images with the measured samples put back, and the magnitude to show of them.

    That keeps what the maps and the network cannot express. The magnitude also gets the mean noise power that
    the other samples would have added, so that dark regions have the same level at any acceleration. `kept` is
    the share of the noise that stays, in both.
    """
    residual = scan.data - scan.operator(coil_images)
    samples = count_samples(scan.operator, residual.device)
    # Wiener's weight for the residual.
    signal_share = 1 - noise_power * samples / (norm(residual) ** 2 or 1.0)
    filled = coil_images + max(kept, signal_share) * to_image(residual)
    unmeasured = 1 - samples / filled[0].numel()
    floor = kept * noise_floor(noise_power * unmeasured, len(filled))
    magnitude = root_sum_of_squares(filled)
    return filled, torch.hypot(magnitude, magnitude.new_tensor(floor))


def kept_noise_share(coil_images: Tensor, noise_power: float, keep_noise: bool | None) -> float:
    """Return how much of the noise the image keeps: as the user says, or all of it unless it is strong."""
    if keep_noise is not None:
        return float(keep_noise)
    level = noise_power**0.5 / (brightness(root_sum_of_squares(coil_images)) or 1.0)
    return float(np.interp(level, _NOISY, (1, 0)))


def noise_floor(noise_power: float, coils: int) -> float:
    """Return the mean magnitude of noise that has this power, summed over the coils."""
    return (noise_power * (1 - _MEAN_OF_ROOT / coils)) ** 0.5
