"""Groups of similar patches, and priors on them as proximal maps."""

import torch
from torch import Tensor

from lightning_recon.networks.base import to_channels
from lightning_recon.priors.patches import PatchModel, PatchSparsity, average, extract

LARGEST_GROUP = 64
_STRIDE, _REACH = 4, 10
"""The pixels between the patches that lead a group, and how many rows and columns away their matches may lie."""
_MATCH_EVERY = 10
"""Calls between searches. A search costs as much as a few calls, and the groups change slowly."""


def match_blocks(image: Tensor, side: int, stride: int, size: int, reach: int) -> Tensor:
    """Return `(N, size)` groups: each patch of a grid with this `stride`, then its closest matches in order.

    A patch is numbered as in `extract`, by its top left pixel. Matches lie within `reach` rows and columns, and wrap
    around the borders. The distance is Euclidean.
    """
    (height, width), window = image.shape, 2 * reach + 1
    rows, columns = (torch.arange(-reach, n + side - 1 + reach, device=image.device) % n for n in image.shape)
    wrapped = to_channels(image[rows][:, columns][None])[0].contiguous()
    shifted = wrapped.unfold(1, height + side - 1, 1).unfold(2, width + side - 1, 1)
    distances = []
    for down in range(window):  # All shifts across at once.
        squares = (shifted[0, down] - shifted[0, reach, reach]).square_()
        for channel in shifted[1:]:
            squares += (channel[down] - channel[reach, reach]).square_()
        strips = squares.unfold(1, side, stride).movedim(3, 2).sum(dim=2)
        distances.append(strips.unfold(2, side, stride).sum(dim=3))
    distances[reach][reach] = -1  # A patch leads its own group, even among exact copies.
    shifts = torch.cat(distances).permute(1, 2, 0).topk(size, largest=False).indices
    tops, lefts = (torch.arange(0, n, stride, device=image.device)[:, None] for n in image.shape)
    return (rows[tops[:, None] + shifts // window] * width + columns[lefts + shifts % window]).flatten(0, 1)


class GroupSparsity(PatchSparsity):
    """Applies a model to groups of similar patches, and returns the image that is closest to all that it gives.

    Args:
        model: takes `(C, N, size, pixels)` groups without their patches' means. After its version of a group's
            patches, it may give a second version of the first few.
        size: the patches in a group.
    """

    def __init__(self, model: PatchModel, side: int, weight: float, unit: float, size: int) -> None:
        super().__init__(model, side, weight, unit)
        self.size, self.groups, self._calls = size, torch.zeros(0), 0

    def __call__(self, image: Tensor, step: float) -> Tensor:
        image = image / self.unit
        if self._calls % _MATCH_EVERY == 0:
            self.groups = match_blocks(image, self.side, min(_STRIDE, self.side), self.size, _REACH)
        self._calls += 1
        patches = extract(image, self.side).contiguous()
        means = patches.mean(dim=2, keepdim=True)
        groups = patches.sub_(means).index_select(1, self.groups.flatten()).unflatten(1, self.groups.shape)
        modelled = self.model(groups, self.threshold(step))
        members = self.groups.repeat(1, 2)[:, : modelled.shape[2]].flatten()
        counts = means.new_zeros(means.shape[1]).index_add_(0, members, means.new_ones(len(members)))
        sums = patches.copy_(means * counts[:, None]).index_add_(1, members, modelled.flatten(1, 2))
        return average(sums, image.shape, self.side, counts=counts) * self.unit
