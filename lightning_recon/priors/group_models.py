"""Models of groups of similar patches, `(C, N, size, pixels)`, for `GroupSparsity`."""

import torch
from torch import Tensor

from lightning_recon.priors.patches import cosines, haar
from lightning_recon.priors.transforms import Shrinkage, energies, sparsify_and_learn

_JOINT_PATCHES = 4
"""Equation 20's P: the patches of a group that its transform takes together."""
_NOISE_IN_THRESHOLD = 1 / 3
"""A hard threshold suits noise of this share of it. Such noise has singular values up to √rows + √columns times
its level (Marchenko and Pastur), which gives equation 19's eta from lambda."""


class HaarGroups:
    """PANO (Qu et al., 2014): shrinks each group's coefficients in the 3-D Haar basis."""

    def __init__(self, side: int, size: int, shrink: Shrinkage, device: torch.device) -> None:
        self.within, self.across = torch.kron(haar(side), haar(side)).to(device), haar(size).to(device)
        self.shrink = shrink

    def __call__(self, groups: Tensor, threshold: float) -> Tensor:
        return self.across.T @ self.shrink(self.across @ (groups @ self.within.T), threshold) @ self.within


def truncate_rank(groups: Tensor, threshold: float) -> Tensor:
    """Return the U of equation 19: each group without its singular values below `threshold`.

    A group's matrix has a row for each patch, with the channels side by side.
    """
    grams = (groups @ groups.mT).sum(dim=0)
    busy = (energies(grams.flatten(1)[None]) > threshold**4).nonzero()[:, 0]  # The others have rank 0.
    powers, vectors = torch.linalg.eigh(grams[busy].double())  # A Gram matrix squares the condition number.
    kept = (vectors * (powers > threshold**2)[:, None]).to(grams)
    return torch.zeros_like(grams).index_copy_(0, busy, kept @ kept.mT) @ groups


class LowRankAndSparse:
    """STROLLR (Wen, Li and Bresler, 2020): the review's equations 19 and 20.

    It returns each group at a low rank, and then its first patches as a unitary 3-D transform sparsifies them. Each
    call fits that transform, `matrix`, anew.
    """

    def __init__(self, side: int, size: int, device: torch.device) -> None:
        self.joint = min(size, _JOINT_PATCHES)
        self.matrix = torch.kron(haar(self.joint), cosines(side, side)).to(device)

    def __call__(self, groups: Tensor, threshold: float) -> Tensor:
        size, pixels = groups.shape[2:]
        low_rank = truncate_rank(groups, threshold * _NOISE_IN_THRESHOLD * (size**0.5 + pixels**0.5))
        sparse = sparsify_and_learn(groups[:, :, : self.joint].flatten(2), self.matrix, threshold)
        return torch.cat([low_rank, sparse.unflatten(2, (self.joint, pixels))], dim=2)
