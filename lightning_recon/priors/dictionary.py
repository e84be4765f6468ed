"""SOUP-DIL (Ravishankar, Nadakuditi and Fessler, 2017): the review's equation 16."""

import numpy as np
import torch
from torch import Tensor

from lightning_recon.physics.compiled import inlined, kernel, run_tasks

_CHUNK = 4096
_FADED = 1e-12
"""A sum of squared codes far below any threshold's square, for patches of brightness near 1."""


class Dictionary:
    """A patch model that learns as it is called: exact block coordinate descent over codes, then atoms.

    Attributes:
        atoms: `(K, pixels)` unit rows.
        codes: `(C, N, K)`, kept from one call to the next.
    """

    def __init__(self, atoms: Tensor) -> None:
        self.atoms, self.codes = atoms.clone(), torch.zeros(0)

    def __call__(self, patches: Tensor, threshold: float) -> Tensor:
        device, patches = patches.device, patches.cpu()
        if not len(self.codes):
            self.codes = patches.new_zeros(*patches.shape[:2], len(self.atoms))
        gram = (self.atoms @ self.atoms.T).numpy()
        codes, used = self.codes.numpy(), np.zeros(patches.shape[1], np.int64)
        correlations = (patches @ self.atoms.T).numpy()
        run_tasks(
            lambda first: _code(correlations, gram, threshold, first, first + _CHUNK, codes, used),
            range(0, len(used), _CHUNK),
        )
        busy = torch.from_numpy(used > 0)
        flat = self.codes[:, busy].flatten(0, 1)
        overlaps, pulls = self._statistics(flat, patches[:, busy].flatten(0, 1))
        for j in overlaps.diagonal().nonzero()[:, 0].tolist():
            atom = pulls[j] - overlaps[j] @ self.atoms + overlaps[j, j] * self.atoms[j]
            self.atoms[j] = atom / atom.norm().clamp(min=1e-30)
        modelled = torch.zeros_like(patches)
        modelled[:, busy] = (flat @ self.atoms).view(len(patches), -1, patches.shape[2])
        return modelled.to(device)

    def _statistics(self, codes: Tensor, patches: Tensor) -> tuple[Tensor, Tensor]:
        """Return ZᵀZ and ZᵀP for rows of codes Z and patches P. The best atoms depend on nothing else."""
        return codes.T @ codes, codes.T @ patches


class OnlineDictionary(Dictionary):
    """A dictionary for a stream: each call brings other patches, and the atoms fit all that it has seen.

    Of the past it keeps two small matrices (Mairal et al., 2010), whose weight each call multiplies by `forgetting`.
    """

    def __init__(self, atoms: Tensor, forgetting: float) -> None:
        super().__init__(atoms)
        self.forgetting = forgetting
        self._overlaps, self._pulls = atoms.new_zeros(len(atoms), len(atoms)), torch.zeros_like(atoms)

    def __call__(self, patches: Tensor, threshold: float) -> Tensor:
        modelled = super().__call__(patches, threshold)
        self.codes = torch.zeros(0)
        return modelled

    def _statistics(self, codes: Tensor, patches: Tensor) -> tuple[Tensor, Tensor]:
        overlaps, pulls = super()._statistics(codes, patches)
        self._overlaps = overlaps.add_(self._overlaps, alpha=self.forgetting)
        self._pulls = pulls.add_(self._pulls, alpha=self.forgetting)
        # An atom that is out of use stays as it is. Its sums would otherwise fade into rounding errors.
        used = self._overlaps.diagonal() > _FADED
        return self._overlaps * used[:, None], self._pulls


@kernel
def _code(
    correlations: np.ndarray,
    gram: np.ndarray,
    threshold: float,
    first: int,
    last: int,
    codes: np.ndarray,
    used: np.ndarray,
) -> None:
    """Improve each patch's codes, always by the one coordinate that lowers the objective most."""
    channels, count, atoms = codes.shape
    price, gains = np.float32(threshold * threshold), np.empty(atoms, np.float32)
    sizes, changes = np.empty(atoms, np.float32), np.empty(atoms, np.float32)
    for n in range(first, min(last, count)):
        for c in range(channels):  # From here on, the correlations are those of the residual.
            for j in range(atoms):
                if codes[c, n, j] != 0:
                    _subtract(correlations[c, n], codes[c, n, j], gram[j])
        for _ in range(max(4, atoms // 6)):
            sizes[:], changes[:], gains[:] = 0, 0, 0
            for c in range(channels):
                left, code = correlations[c, n], codes[c, n]
                for j in range(atoms):
                    sizes[j] += (left[j] + code[j]) ** 2
                    changes[j] += left[j] * left[j]
                    gains[j] = price if code[j] != 0 else gains[j]
            best, most = 0, np.float32(0.02) * price
            for j in range(atoms):
                gains[j] += changes[j] - min(sizes[j], price)
            found = False
            for j in range(atoms):
                if gains[j] > most:
                    best, most, found = j, gains[j], True
            if not found:
                break
            for c in range(channels):
                new = correlations[c, n, best] + codes[c, n, best] if sizes[best] > price else np.float32(0)
                _subtract(correlations[c, n], new - codes[c, n, best], gram[best])
                codes[c, n, best] = new
        for j in range(atoms):
            used[n] += codes[0, n, j] != 0 or codes[-1, n, j] != 0


@inlined
def _subtract(values: np.ndarray, factor: float, row: np.ndarray) -> None:
    for j in range(len(values)):
        values[j] -= factor * row[j]
