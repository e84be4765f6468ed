"""A prior on the space-time patches of a series of complex frames `(T, H, W)`, as a proximal map."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.priors.dictionary import OnlineDictionary
from lightning_recon.priors.patches import PatchModel, cosines, extract

SIDE, _STRIDE = 4, 2
"""Of a patch in space. On training images, a side of 8 did no better, and patches that do not overlap far worse."""
_GRID_OFFSETS = ((0, 0), (1, 1), (0, 1), (1, 0))


class SpaceTimeSparsity:
    """The penalty `weight` * the mean over a pixel's patches of their l0 norms, by hard thresholding.

    A patch spans `length` frames, and those of a longer series overlap by half. The grid of patches moves with each
    call, so that no blocks show. Frames are in units of the object's brightness.
    """

    def __init__(self, model: PatchModel, length: int, weight: float) -> None:
        self.model, self.length, self.weight, self._calls = model, length, weight, 0

    def __call__(self, frames: Tensor, step: float) -> Tensor:
        self._calls += 1
        grid = torch.arange(frames[0].numel(), device=frames.device).view(frames.shape[1:])
        grid = grid.roll(_GRID_OFFSETS[self._calls % len(_GRID_OFFSETS)], (0, 1))
        pixels, threshold = extract(grid, SIDE, _STRIDE).flatten(), (2 * self.weight * step) ** 0.5
        sums, counts = torch.zeros_like(frames), frames.real.new_zeros(len(frames), 1, 1)
        last = len(frames) - self.length
        for first in (*range(0, last, max(1, self.length // 2)), last):
            span = slice(first, first + self.length)
            sums[span] += self._modelled(frames[span], pixels, threshold)
            counts[span] += 1
        return sums / counts

    def _modelled(self, frames: Tensor, pixels: Tensor, threshold: float) -> Tensor:
        """Return the mean of the model's patches of `length` frames. `pixels` numbers those of each patch in turn."""
        parts = torch.view_as_real(frames).flatten(1, 2).permute(2, 1, 0).contiguous()
        patches = torch.stack([part.index_select(0, pixels) for part in parts])
        patches = patches.view(len(parts), -1, SIDE**2 * self.length)
        means = patches.mean(dim=2, keepdim=True)
        modelled = self.model(patches.sub_(means), threshold).add_(means).view(len(parts), -1, self.length)
        real, imaginary = (torch.zeros_like(parts[0]).index_add_(0, pixels, part) for part in modelled)
        counts = parts.new_zeros(len(real)).index_add_(0, pixels, parts.new_ones(len(pixels)))
        return torch.complex(real.T / counts, imaginary.T / counts).reshape(frames.shape)


def space_time_dictionary(length: int, forgetting: float) -> OnlineDictionary:
    """Return a dictionary for patches of `length` frames. It starts as the 3-D cosine basis without its constant."""
    waves = torch.cos(torch.outer(torch.arange(length) / length, torch.arange(length) + 0.5) * torch.pi)
    return OnlineDictionary(torch.kron(cosines(SIDE, SIDE), F.normalize(waves, dim=1))[1:], forgetting)


def shrink_cosines(patches: Tensor, threshold: float) -> Tensor:
    """A fixed model for the patches of one frame: the non-negative garrote of their cosine coefficients.

    It has no jump, so it clears strong aliasing far better than a hard threshold does.
    """
    basis = cosines(SIDE, SIDE).to(patches.device)
    codes = patches @ basis.T
    return codes.mul_((1 - threshold**2 / codes.square().sum(dim=0).clamp(min=1e-30)).relu_()) @ basis
