"""A trained denoiser in the place of a proximal map."""

import math

from torch import Tensor, nn


class Denoiser:
    """A MAP denoiser is the prox of sigma² * (-log prior), so sigma = sqrt(weight * step).

    Below `least_sigma` the network runs at that level, and only the matching share of its change is taken.

    Each call sees the image in the next of its eight mirrored and turned forms. The network's small
    errors then average out over the iterations and do not build up.
    """

    def __init__(self, network: nn.Module, weight: float, least_sigma: float) -> None:
        self.network, self.weight, self.least_sigma = network, weight, least_sigma
        self._calls = 0

    def __call__(self, image: Tensor, step: float) -> Tensor:
        sigma = max(math.sqrt(self.weight * step), self.least_sigma)
        return image + (self.denoise(image, sigma) - image) * (self.weight * step / sigma**2)

    def denoise(self, image: Tensor, sigma: float) -> Tensor:
        flips = [axis for axis in (0, 1) if self._calls >> axis & 1]
        turn = bool(self._calls & 4)
        self._calls += 1
        view = image.flip(flips)
        clean = self.network((view.T if turn else view)[None], sigma)[0]
        return (clean.T if turn else clean).flip(flips).contiguous()
