"""A user's function `f(images, sigma)` in the place of the trained denoiser."""

import inspect
import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_recon.errors import InputError
from lightning_recon.networks.base import Network, evaluating
from lightning_recon.physics.intensity import unit_of

DenoisingFunction = Callable[..., Any]
_PATCH = 5
"""Side of the patches whose means tell the object's range from the noise's."""
_MARGIN = 2
"""Noise levels by which such a mean must lie outside 0..1 to be the object's. Noise alone gives a fifth."""
log = logging.getLogger(__name__)


class FunctionDenoiser(Network):
    """Calls `function` on real `(batch, 1, H, W)` images of brightness near 1, with sigma in that scale.

    A complex image loses its overall phase, and goes as a batch of its real and imaginary parts, each raised
    to be non-negative. A function that turns out to take or give only 0..1 gets that range from then on.
    """

    def __init__(self, function: DenoisingFunction) -> None:
        super().__init__()
        self.function = function
        self.name: str = getattr(function, "__name__", type(function).__name__)
        self._needs_unit_range = False
        if isinstance(function, type):
            raise InputError(f"the denoiser {self.name} is a class; give an instance of it")
        if not _takes_two_arguments(function):
            raise InputError(
                f"the denoiser {self.name} must take (images, sigma); wrap it in such a function"
            )

    @torch.no_grad()
    def forward(self, noisy: Tensor, sigma: Tensor | float) -> Tensor:
        """Denoise `(B, H, W)` images. `sigma`, a number or `(B,)`, is the noise's root mean square."""
        levels = torch.as_tensor(sigma, dtype=torch.float64).flatten().expand(len(noisy)).tolist()
        return torch.stack([self._denoise(image, level) for image, level in zip(noisy, levels, strict=True)])

    def _denoise(self, image: Tensor, sigma: float) -> Tensor:
        unit = unit_of(image)
        image, sigma = image / unit, sigma / abs(unit)
        if not image.is_complex():
            return self._within_its_range(image[None, None], sigma)[0, 0] * unit
        parts = torch.stack([image.real, image.imag])[:, None]
        floor = parts.amin(dim=(2, 3), keepdim=True).clamp(max=0)
        # Each part holds half of the noise's variance.
        parts = self._within_its_range(parts - floor, sigma / math.sqrt(2)) + floor
        return torch.complex(parts[0, 0], parts[1, 0]) * unit

    def _within_its_range(self, images: Tensor, sigma: float) -> Tensor:
        """Call the function on the images as they are, or scaled into 0..1 once it has clipped or refused them."""
        low, high = min(float(images.min()), 0.0), max(float(images.max()), 1.0)
        if not self._needs_unit_range:
            try:
                clean = self._call(images, sigma)
                if not _was_clipped(images, clean, sigma):
                    return clean
            except (ValueError, AssertionError):
                pass  # It may have refused the range. Any other fault comes back in the call below.
        span = high - low
        clean = self._call((images - low) / span, sigma / span) * span + low
        if not self._needs_unit_range:
            log.info("the denoiser %s keeps to 0..1, so images are scaled into that range for it", self.name)
            self._needs_unit_range = True
        return clean

    def _call(self, images: Tensor, sigma: float) -> Tensor:
        """Return the function's result as a checked tensor like `images`."""
        given = images.clone(memory_format=torch.contiguous_format)  # It may work in place.
        with evaluating(self):
            result = self.function(given.to(next(self.parameters(), given).real.dtype), sigma)
        if isinstance(result, np.ndarray):
            result = torch.from_numpy(result.copy())
        if not isinstance(result, Tensor) or not result.is_floating_point():
            found = result.dtype if isinstance(result, Tensor) else type(result).__name__
            raise InputError(f"the denoiser {self.name} returned {found}; return a tensor or array of floats")
        if result.shape != images.shape:
            raise InputError(
                f"the denoiser {self.name} returned shape {tuple(result.shape)} for images of shape "
                f"{tuple(images.shape)}; return the shape that it is given"
            )
        if not result.isfinite().all():
            raise InputError(
                f"the denoiser {self.name} returned NaN or infinity at sigma {sigma:.3g}; make it return "
                "finite values"
            )
        return result.to(images)


def _takes_two_arguments(function: DenoisingFunction) -> bool:
    try:
        inspect.signature(function.forward if isinstance(function, nn.Module) else function).bind(0, 0)
    except TypeError:
        return False
    except ValueError:  # Compiled functions may have no signature.
        pass
    return True


def _was_clipped(noisy: Tensor, clean: Tensor, sigma: float) -> bool:
    """Whether the denoiser cut off a part of the object that lies outside 0..1."""
    means = F.avg_pool2d(noisy, min(_PATCH, *noisy.shape[-2:]))
    saturated = clean.max() == 1 and noisy.max() > 1
    lost_top = clean.max() <= 1 and means.max() > 1 + _MARGIN * sigma
    lost_bottom = clean.min() >= 0 and means.min() < -_MARGIN * sigma
    return bool(saturated or lost_top or lost_bottom)
