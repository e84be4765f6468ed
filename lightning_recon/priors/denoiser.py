"""A trained denoiser in the place of a proximal map."""

import math

from torch import Tensor, nn

from lightning_recon.priors.planes import across_planes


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
        """Denoise an image, or a volume plane by plane, at level `sigma` and in the next of its eight orientations."""
        call, self._calls = self._calls, self._calls + 1
        flips, transpose = [axis for axis in (0, 1) if call >> axis & 1], bool(call & 4)

        def denoise_plane(plane: Tensor) -> Tensor:
            view = plane.flip(flips)
            clean = self.network((view.T if transpose else view)[None], sigma)[0]
            return (clean.T if transpose else clean).flip(flips).contiguous()

        return across_planes(denoise_plane, image, call)
