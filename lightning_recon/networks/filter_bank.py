"""Learned filters and shrinkage functions, the parts of the unrolled networks.

Images are `(planes, parts, H, W)`, with one part if they are real and two if complex. Their coefficients are
`(planes, parts, filters, H, W)`. Filters are real and shrinkage acts on magnitudes, so a phase passes through.
"""

import numpy as np
import torch
import torch.nn.functional as F
from scipy.fft import dct
from torch import Tensor, nn

_LOG_SPEED = 10.0
"""Adam moves every parameter about as far in a step. A logarithm must go this much further than a filter's tap."""
_KNOTS, _MIDDLE_KNOT = 16, 0.1
"""Half of the knots lie below that magnitude, over the brightness, where noise and faint edges are."""
_GAIN_SPEED = 3.0
"""As `_LOG_SPEED`, for the gains at the knots."""
_TINY = 1e-12


class Positive(nn.Module):
    """Learned positive numbers, such as step sizes. Calling it returns them."""

    def __init__(self, initial: float | np.ndarray) -> None:
        super().__init__()
        self.logarithm = nn.Parameter(torch.tensor(np.log(initial) / _LOG_SPEED, dtype=torch.float32))

    def forward(self) -> Tensor:
        return (_LOG_SPEED * self.logarithm).exp()


class FilterBank(nn.Module):
    """`size`² filters K. They start as the DCT basis, for which `transposed` inverts `forward` inside the image.

    Each keeps its mean, which is zero for all but the first. A step of training would otherwise let the image's
    brightness into the coefficients, and that is much larger than any threshold.
    """

    def __init__(self, size: int) -> None:
        super().__init__()
        basis = dct(np.eye(size), norm="ortho", axis=0)
        atoms = np.einsum("ai,bj->abij", basis, basis).reshape(size**2, 1, size, size)
        self.weight, self.size = nn.Parameter(torch.tensor(atoms, dtype=torch.float32)), size

    def kernels(self) -> Tensor:
        first, others = self.weight[:1], self.weight[1:]
        return torch.cat([first / (first.mean() * self.size), others - others.mean(dim=(2, 3), keepdim=True)])

    def forward(self, images: Tensor) -> Tensor:
        coefficients = F.conv2d(images.flatten(0, 1)[:, None], self.kernels(), padding=self.size // 2)
        return coefficients.unflatten(0, images.shape[:2])

    def transposed(self, coefficients: Tensor) -> Tensor:
        """Return Kᵀ `coefficients`, over the number of patches that share a pixel."""
        weight = self.kernels() / self.size**2
        images = F.conv_transpose2d(coefficients.flatten(0, 1), weight, padding=self.size // 2)
        return images[:, 0].unflatten(0, coefficients.shape[:2])


def _magnitude(coefficients: Tensor) -> Tensor:
    if coefficients.shape[1] == 1:
        return coefficients.abs() + _TINY**0.5
    return ((coefficients * coefficients).sum(dim=1, keepdim=True) + _TINY).sqrt()


def _for_each_filter(threshold: float, filters: int) -> np.ndarray:
    """Return initial thresholds. The first filter takes the local mean, which is not sparse."""
    return np.array([threshold / 30] + [threshold] * (filters - 1))


class SoftThreshold(nn.Module):
    """Returns what soft thresholding takes away from each coefficient. Each filter learns its own threshold."""

    def __init__(self, filters: int, threshold: float) -> None:
        super().__init__()
        self.thresholds = Positive(_for_each_filter(threshold, filters))

    def forward(self, coefficients: Tensor) -> Tensor:
        return coefficients * (self.thresholds()[:, None, None] / _magnitude(coefficients)).clamp(max=1)


class LearnedShrinkage(nn.Module):
    """Returns each coefficient times a learned function of its magnitude, which is linear between knots.

    Each filter has its own function. It starts as a smooth version of `SoftThreshold`.
    """

    def __init__(self, filters: int, threshold: float) -> None:
        super().__init__()
        places = np.linspace(0, 1, _KNOTS).clip(max=1 - 1e-6)
        magnitudes, thresholds = _MIDDLE_KNOT * places / (1 - places), _for_each_filter(threshold, filters)
        gains = thresholds[:, None] / np.hypot(thresholds[:, None], magnitudes)
        self.gains = nn.Parameter(torch.tensor(gains / _GAIN_SPEED, dtype=torch.float32))

    def forward(self, coefficients: Tensor) -> Tensor:
        magnitude = _magnitude(coefficients).flatten(-2)
        place = (_KNOTS - 1) * (1 - _MIDDLE_KNOT / (magnitude + _MIDDLE_KNOT))
        knot = place.detach().long().clamp_(0, _KNOTS - 2)
        gains = _GAIN_SPEED * self.gains.expand(len(coefficients), 1, -1, -1)
        gain = torch.addcmul(gains.gather(-1, knot), gains.diff().gather(-1, knot), place - knot)
        return coefficients * gain.unflatten(-1, coefficients.shape[-2:])
