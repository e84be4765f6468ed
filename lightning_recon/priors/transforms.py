"""A union of sparsifying transforms as a patch model (Ravishankar and Bresler, 2015 and 2016)."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lightning_recon.priors.patches import PatchModel, cosines

_CLUSTER_EVERY = 4
_CHUNK_COEFFICIENTS = 2**18
"""Patches are clustered in parts of this many coefficients, which stay in the processor's cache."""

_LAYER_RATIO = 1.4
"""A layer's threshold over the next one's. Fitted on training images."""

Shrinkage = Callable[[Tensor, float], Tensor]
"""`hard_threshold` or `soft_threshold`."""


def energies(patches: Tensor) -> Tensor:
    """The squared norm of each of `(C, N, pixels)` patches."""
    return _powers(torch.linalg.vector_norm(patches, dim=2))


def _powers(coefficients: Tensor) -> Tensor:
    """Squared magnitudes, over the channels of the first axis."""
    powers = coefficients[0].square()
    for channel in coefficients[1:]:
        powers.addcmul_(channel, channel)
    return powers


def sparsification_cost(coefficients: Tensor, threshold: float) -> Tensor:
    """|Wp - z|² + `threshold`² |z|₀ of each patch, for the best z."""
    return _powers(coefficients).clamp(max=threshold**2).sum(dim=-1)


def hard_threshold(coefficients: Tensor, threshold: float) -> Tensor:
    return coefficients * _powers(coefficients).gt_(threshold**2)


def soft_threshold(coefficients: Tensor, threshold: float) -> Tensor:
    """Lower each magnitude, taken over the channels of the first axis, by `threshold`."""
    return coefficients * (1 - threshold * _powers(coefficients).rsqrt()).relu()


def conditioning(matrices: Tensor) -> Tensor:
    """Equation 17's Q of each transform, less its least value. Unitary matrices have that."""
    return (matrices.square().sum(dim=(1, 2)) - matrices.shape[1]) / 2 - torch.linalg.slogdet(matrices)[1]


def cluster(patches: Tensor, matrices: Tensor, threshold: float, gamma: float = 0.0) -> Tensor:
    """The transform that suits each patch best. Q weighs `gamma` times the patch's energy."""
    sizes, labels = energies(patches), patches.new_zeros(patches.shape[1], dtype=torch.long)
    prices, stacked = gamma * conditioning(matrices), matrices.flatten(0, 1).T
    # A patch whose every coefficient is below the threshold costs the same with any transform.
    for part in (sizes > threshold**2).nonzero()[:, 0].split(max(1, _CHUNK_COEFFICIENTS // stacked.shape[1])):
        costs = sparsification_cost((patches[:, part] @ stacked).unflatten(2, matrices.shape[:2]), threshold)
        labels[part] = (costs + sizes[part, None] * prices).argmin(dim=1)
    return labels


def first_labels(patches: Tensor, count: int) -> Tensor:
    """Equal transforms cannot tell patches apart, so the first clusters go by the direction of edges."""
    squares = patches.unflatten(2, (round(patches.shape[2] ** 0.5), -1))
    down, across = squares.diff(dim=2)[..., 1:], squares.diff(dim=3)[..., 1:, :]
    doubled = torch.complex(across, down).square().sum(dim=(0, 2, 3))
    return (doubled.angle() / (2 * torch.pi) * count).round().long() % count


def best_transform(patches: Tensor, codes: Tensor, gamma: float | None) -> Tensor:
    """argmin |patches Wᵀ - codes|² + `gamma` Q(W) for `(N, pixels)` rows. With `None`, W is unitary."""
    cross = (patches.T @ codes).double()
    if gamma is None:
        left, _, right = torch.linalg.svd(cross)
        return (left @ right).T.to(patches)
    power = (patches.T @ patches).double()
    whiten = torch.linalg.cholesky(power + gamma / 2 * torch.eye(len(power)).to(power)).inverse()
    left, values, right = torch.linalg.svd(whiten @ cross)
    return (right.T * (values + (values**2 + 2 * gamma).sqrt()) / 2 @ left.T @ whiten).to(patches)


def sparsify_and_learn(
    patches: Tensor, matrix: Tensor, threshold: float, gamma: float | None = None
) -> Tensor:
    """Code `(C, N, pixels)` patches, fit `matrix` to the codes in place, and return the patches that they stand for.

    `gamma` is as in `Union`. Fewer patches than pixels leave the matrix as it is.
    """
    codes = hard_threshold(patches @ matrix.T, threshold)
    if patches.shape[1] > len(matrix):
        gamma = gamma and gamma * float(patches.square().sum())
        # A trace of the old transform fixes the rows that no code uses.
        anchor = 1e-3 * threshold * torch.eye(len(matrix)).to(matrix)
        rows = (
            torch.cat([patches.flatten(0, 1), anchor]),
            torch.cat([codes.flatten(0, 1), anchor @ matrix.T]),
        )
        matrix.copy_(best_transform(*rows, gamma))
    return codes @ matrix.inverse().T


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
        busy = energies(patches) > threshold**2
        for k, matrix in enumerate(self.matrices):
            members = (busy & (self.labels == k)).nonzero()[:, 0]
            if self.learns:
                modelled[:, members] = sparsify_and_learn(patches[:, members], matrix, threshold, self.gamma)
            else:
                modelled[:, members] = (
                    hard_threshold(patches[:, members] @ matrix.T, threshold) @ matrix.inverse().T
                )
        return modelled


class Residual:
    """Layers of patch models, each of which sparsifies what those before it left (Ravishankar and Wohlberg, 2018).

    The paper hands on the residual of the coefficients, Wp - z. This hands on that of the patch, p - W⁻¹z. They
    differ by W, which the next layer's transform takes in. The last layer has the threshold that is given.
    """

    def __init__(self, layers: Sequence[PatchModel]) -> None:
        self.layers = layers

    def __call__(self, patches: Tensor, threshold: float) -> Tensor:
        residual = patches.clone()
        for number, layer in enumerate(self.layers, 1):
            residual -= layer(residual, threshold * _LAYER_RATIO ** (len(self.layers) - number))
        return patches - residual
