"""Patch models with one transform, and an order of each patch's pixels that suits its direction: PBDW and FRIST."""

import numpy as np
import torch
from torch import Tensor

from lightning_recon.priors.transforms import Shrinkage, cluster, energies, hard_threshold, sparsify_and_learn

MOST_ANGLES = 128
_CHOOSE_EVERY = 10
"""Calls between the choices of each patch's order. A choice costs as much as several calls."""


def _turned_grid(side: int, count: int, arc: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's place along and across `count` directions, as `(count, side²)`. Rounding keeps ties."""
    rows, columns = np.mgrid[:side, :side].reshape(2, -1)
    places = (columns + 1j * rows) * np.exp(-1j * arc * np.arange(count) / count)[:, None]
    return places.real.round(6), places.imag.round(6)


def line_orders(side: int, count: int) -> Tensor:
    """Return `(count, side²)` orders that read a patch in parallel lines, at even angles over a half turn."""
    return torch.from_numpy(np.lexsort(_turned_grid(side, count, np.pi)))


def rotation_orders(side: int, count: int) -> Tensor:
    """Return `(2 count, side²)` orders that rotate a patch by even angles over a full turn, and then also flip it.

    Quarter turns are exact. At other angles, each `side` pixels in the order of `line_orders` make a row.
    """
    along, across = _turned_grid(side, count, 2 * np.pi)
    rows = np.lexsort((along, across)).argsort() // side
    return torch.from_numpy(np.concatenate([np.lexsort((along, rows)), np.lexsort((-along, rows))]))


class Reordered:
    """Sparsifies each patch with its pixels in the order that `matrix` codes most cheaply.

    Args:
        matrix: unitary.
        orders: `(K, pixels)` permutations, the review's Phi.
    """

    def __init__(self, matrix: Tensor, orders: Tensor, shrink: Shrinkage = hard_threshold) -> None:
        self.matrix, self.orders, self.shrink = matrix.clone(), orders.to(matrix.device), shrink
        self.labels, self._calls = torch.zeros(0), 0

    def __call__(self, patches: Tensor, threshold: float) -> Tensor:
        if self._calls % _CHOOSE_EVERY == 0:
            self.labels = cluster(patches, self.matrix[:, self.orders.argsort()].transpose(0, 1), threshold)
        self._calls += 1
        busy = (energies(patches) > threshold**2).nonzero()[:, 0]
        own, orders = (
            patches.index_select(1, busy),
            self.orders[self.labels[busy]].expand(len(patches), -1, -1),
        )
        own.scatter_(2, orders, self._sparsify(own.gather(2, orders), threshold))
        return torch.zeros_like(patches).index_copy_(1, busy, own)

    def _sparsify(self, patches: Tensor, threshold: float) -> Tensor:
        return self.shrink(patches @ self.matrix.T, threshold) @ self.matrix


class LearnedReordered(Reordered):
    """FRIST (Wen, Ravishankar and Bresler, 2017): each call also fits `matrix` to all reordered patches.

    Args:
        gamma: as in `Union`.
    """

    def __init__(self, matrix: Tensor, orders: Tensor, gamma: float | None = None) -> None:
        super().__init__(matrix, orders)
        self.gamma = gamma

    def _sparsify(self, patches: Tensor, threshold: float) -> Tensor:
        return sparsify_and_learn(patches, self.matrix, threshold, self.gamma)
