"""A convolutional dictionary that is learned from the image: section V-B5 of the review."""

from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.networks.base import from_channels, to_channels
from lightning_recon.physics.linear_algebra import divide_spectrum, inner, norm

_SMOOTHNESS = 6.0
"""The weight of the squared gradient that splits off the low frequencies. Fitted on training images."""
_PROBE_CODES, _POWER_STEPS = 8, 3
"""The step length comes from so many more power iterations a call, on code maps of this side."""
_THRESHOLD_SHARE = 0.55
"""Of a patch model's threshold at the same weight. Overlapping filters share an edge, so each code is smaller."""
_FIRST_STEPS = 5
"""On the codes, in the first call, where they start from zero."""


class ConvolutionalSparsity:
    """The proximal map of the model: image = low frequencies + the sum of filters convolved with sparse code maps.

    Each call takes one proximal gradient step on the codes and one gradient step on the filters, from where the last
    call left them. The codes lie on grids of half a filter's side. Each shift of that grid explains the whole image,
    and the result is their mean, because one set of codes at every pixel is too coherent to beat total variation.

    Args:
        filters: `(K, side, side)`, of unit norm. They are real, and a complex image has complex codes.
        weight: of the penalty on the codes. It is that of `PatchSparsity`.
        unit: the object's brightness.
    """

    def __init__(self, filters: Tensor, weight: float, unit: float) -> None:
        self.filters, self.weight, self.unit = filters.flatten(1), weight, unit
        self.side, self.stride = filters.shape[-1], filters.shape[-1] // 2
        self.codes = self._fitted = torch.zeros(0)
        probe = self.side + self.stride * (_PROBE_CODES - 1)
        self._probe = torch.randn(1, 1, probe, probe, generator=torch.Generator().manual_seed(0))

    def __call__(self, image: Tensor, step: float) -> Tensor:
        self.filters, self._probe = self.filters.to(image.device), self._probe.to(image.device)
        smooth, threshold = (
            low_frequencies(image),
            _THRESHOLD_SHARE * (2 * self.weight * step) ** 0.5 / self.unit,
        )
        targets = self._shifted_copies((image - smooth) / self.unit)
        for _ in range(1 if len(self.codes) else _FIRST_STEPS):
            self._update_codes(targets, threshold)
        self._update_filters(targets, threshold)
        return smooth + self.unit * self._mean_of_copies(self._fitted, image.shape)

    def _margins(self) -> list[tuple[int, ...]]:
        """Return for each shift of the grid how many rows and columns it has before the image."""
        return list(product(range(self.side - self.stride, self.side), repeat=2))

    def _shifted_copies(self, image: Tensor) -> Tensor:
        """Return `(shifts, channels, h, w)`: the image, wrapped around so far that all its pixels are well inside."""
        lengths = (self.side + self.stride * ((n + self.side) // self.stride) for n in image.shape)
        (rows, columns), (height, width) = (
            (torch.arange(n, device=image.device) for n in lengths),
            image.shape,
        )
        copies = [image[(rows - top) % height][:, (columns - left) % width] for top, left in self._margins()]
        return to_channels(torch.stack(copies)).contiguous()

    def _mean_of_copies(self, copies: Tensor, shape: tuple[int, ...]) -> Tensor:
        pairs = zip(from_channels(copies), self._margins(), strict=True)
        return torch.stack([one[top:, left:][: shape[0], : shape[1]] for one, (top, left) in pairs]).mean(
            dim=0
        )

    def _patches(self, images: Tensor) -> Tensor:
        """Return `(shifts, channels, side², codes)`: the pixels under a filter at each place of the grid."""
        return F.unfold(images, self.side, stride=self.stride).unflatten(1, (images.shape[1], -1))

    def _convolve(self, filters: Tensor, codes: Tensor, like: Tensor) -> Tensor:
        """Return the sum of the filters' convolutions with their `(shifts, channels, K, codes)` maps."""
        return F.fold((filters.T @ codes).flatten(1, 2), like.shape[-2:], self.side, stride=self.stride)

    def _squared_norm(self) -> float:
        """Return about the largest eigenvalue of the convolutions' Gram matrix. It grows as filters become alike."""
        for _ in range(_POWER_STEPS):
            codes = self.filters @ self._patches(self._probe / norm(self._probe))
            self._probe = self._convolve(self.filters, codes, self._probe)
        return norm(self._probe)

    def _update_codes(self, targets: Tensor, threshold: float) -> None:
        """Take a gradient step, and shrink by the non-negative garrote: between a soft and a hard threshold."""
        length, is_first = 1 / self._squared_norm(), not len(self.codes)
        codes = self.filters @ self._patches(length * (targets if is_first else targets - self._fitted))
        codes = codes if is_first else codes.add_(self.codes)
        powers = codes.square().sum(dim=1, keepdim=True).clamp_(min=1e-30)
        self.codes = codes.mul_((1 - length * threshold**2 / powers).relu_())
        self._fitted = self._convolve(self.filters, self.codes, targets)

    def _update_filters(self, targets: Tensor, threshold: float) -> None:
        """Take the best step along the gradient, scaled for each filter by the energy of its codes."""
        residual = targets - self._fitted
        descent = (self.codes @ self._patches(residual).mT).sum(dim=(0, 1))
        descent -= self.filters * (descent * self.filters).sum(dim=1, keepdim=True)
        descent /= self.codes.square().sum(dim=(0, 1, 3))[:, None] + threshold**2
        change = self._convolve(descent, self.codes, targets)
        length = inner(change, residual) / (inner(change, change) or 1.0)
        filters = self.filters + length * descent
        norms = filters.norm(dim=1, keepdim=True)
        self.filters, self._fitted = filters / norms, self._fitted + length * change
        self.codes *= norms


def low_frequencies(image: Tensor) -> Tensor:
    """Return the part of an image that small filters cannot express: argmin |x - image|² + smoothness |∇x|²."""
    rows, columns = (
        4 * torch.sin(torch.pi * torch.arange(n, device=image.device) / n) ** 2 for n in image.shape
    )
    return divide_spectrum(image, 1 + _SMOOTHNESS * (rows[:, None] + columns))
