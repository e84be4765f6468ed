"""A union of square sparsifying transforms for patches: the review's equations 17 and 18."""

import torch
from torch import Tensor, nn

from lightning_recon.networks.base import Network

_CHUNK = 2048


class Transforms(Network):
    """Patches are `(C, N, side²)`. The channels of a complex patch share their support."""

    def __init__(self, count: int, side: int) -> None:
        super().__init__(count=count, side=side)
        self.matrices = nn.Parameter(torch.eye(side * side).repeat(count, 1, 1))


def sparsification_cost(coefficients: Tensor, threshold: float) -> Tensor:
    """|Wp - z|² + `threshold`² |z|₀ of each patch, for the best z."""
    return coefficients.square().sum(dim=0).clamp(max=threshold**2).sum(dim=-1)


def hard_threshold(coefficients: Tensor, threshold: float) -> Tensor:
    return coefficients * (coefficients.square().sum(dim=0) > threshold**2)


def conditioning(matrices: Tensor) -> Tensor:
    """Equation 17's Q of each transform, less its least value. Unitary matrices have that."""
    return (matrices.square().sum(dim=(1, 2)) - matrices.shape[1]) / 2 - torch.linalg.slogdet(matrices)[1]


def cluster(patches: Tensor, matrices: Tensor, threshold: float, gamma: float = 0.0) -> Tensor:
    """The transform that suits each patch best. Q weighs `gamma` times the patch's energy."""
    energies, labels = patches.square().sum(dim=(0, 2)), patches.new_zeros(patches.shape[1], dtype=torch.long)
    prices, stacked = gamma * conditioning(matrices), matrices.flatten(0, 1).T
    # A patch whose every coefficient is below the threshold costs the same with any transform.
    for part in (energies > threshold**2).nonzero()[:, 0].split(_CHUNK):
        costs = sparsification_cost((patches[:, part] @ stacked).unflatten(2, matrices.shape[:2]), threshold)
        labels[part] = (costs + energies[part, None] * prices).argmin(dim=1)
    return labels
