"""A union of sparsifying transforms as a patch model (Ravishankar and Bresler, 2015 and 2016)."""

import torch
from torch import Tensor

from lightning_recon.networks.transforms import cluster, hard_threshold
from lightning_recon.priors.patches import cosines

_CLUSTER_EVERY = 4


def first_labels(patches: Tensor, count: int) -> Tensor:
    """Equal transforms cannot tell patches apart, so the first clusters go by the direction of edges."""
    squares = patches.unflatten(2, (round(patches.shape[2] ** 0.5), -1))
    down, across = squares.diff(dim=2)[..., 1:], squares.diff(dim=3)[..., 1:, :]
    doubled = torch.complex(across, down).square().sum(dim=(0, 2, 3))
    return (doubled.angle() / (2 * torch.pi) * count).round().long() % count


def best_transform(patches: Tensor, codes: Tensor, gamma: float | None) -> Tensor:
    """argmin |patches Wᵀ - codes|² + `gamma` Q(W) for `(N, pixels)` rows. With `None`, W is unitary."""
    patches, codes = patches.T @ patches, patches.T @ codes
    power, cross = patches.double(), codes.double()
    if gamma is None:
        left, _, right = torch.linalg.svd(cross)
        return (left @ right).T.to(patches)
    whiten = torch.linalg.cholesky(power + gamma / 2 * torch.eye(len(power)).to(power)).inverse()
    left, values, right = torch.linalg.svd(whiten @ cross)
    return (right.T * (values + (values**2 + 2 * gamma).sqrt()) / 2 @ left.T @ whiten).to(patches)


class Union:
    """Each call clusters the patches, codes them and, if it learns, fits each transform to its cluster.

    Args:
        gamma: the weight of equation 17's Q, over the patches' energy. With `None` transforms are unitary.
    """

    def __init__(self, matrices: Tensor, learns: bool, gamma: float | None = None) -> None:
        self.matrices, self.learns, self.gamma = matrices.clone(), learns, gamma
        self.labels, self._calls = torch.zeros(0), 0

    @classmethod
    def untrained(cls, count: int, side: int, gamma: float | None, device: torch.device) -> "Union":
        return cls(cosines(side, side).repeat(count, 1, 1).to(device), True, gamma)

    def __call__(self, patches: Tensor, threshold: float) -> Tensor:
        if self.learns and not self._calls:
            self.labels = first_labels(patches, len(self.matrices))
        elif self._calls % _CLUSTER_EVERY == 0:
            self.labels = cluster(patches, self.matrices, threshold, self.gamma or 0.0)
        self._calls += 1
        modelled = torch.zeros_like(patches)
        busy = patches.square().sum(dim=(0, 2)) > threshold**2
        for k, matrix in enumerate(self.matrices):
            members = (busy & (self.labels == k)).nonzero()[:, 0]
            own = patches[:, members]
            codes = hard_threshold(own @ matrix.T, threshold)
            if self.learns and len(members) > len(matrix):
                gamma = self.gamma and self.gamma * float(own.square().sum())
                # A trace of the old transform fixes the rows that no code uses.
                anchor = 1e-3 * threshold * torch.eye(len(matrix)).to(matrix)
                rows = (
                    torch.cat([own.flatten(0, 1), anchor]),
                    torch.cat([codes.flatten(0, 1), anchor @ matrix.T]),
                )
                matrix.copy_(best_transform(*rows, gamma))
            modelled[:, members] = codes @ matrix.inverse().T
        return modelled
