"""A union of sparsifying transforms as a patch model (Ravishankar and Bresler, 2015 and 2016)."""

import torch
from torch import Tensor

from lightning_recon.priors.patches import cosines

_CLUSTER_EVERY, _CHUNK = 4, 2048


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
