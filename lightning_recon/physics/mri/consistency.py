"""How well shots agree where they overlap, in the centre of k-space, and the gradient errors that make them agree.

Near the centre there are more samples than an image of a given field of view has degrees of freedom. What no such
image explains is due to the trajectory, or to motion. Positions here are in cells of the image's Cartesian grid.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import least_squares

_RADII, _SHOTS_A_CELL = (2.0, 5.0), 4
"""The centre's radius grows by a cell for so many shots, within these limits. Spokes overlap about twice as far."""
_MOST_SHOTS, _MOST_SAMPLES, _MOST_COILS = 64, 1500, 4
_MARGIN, _RIDGE = 3, 1e-4
"""Cells around the samples from which they are interpolated, and the penalty that keeps those determined."""
_LEAST_SURPLUS = 0.2
"""The share of the samples that must be redundant."""
_TRIED_DELAYS = np.linspace(-3, 3, 31)
"""In samples. Scanners have up to about 2."""


class GradientErrors(NamedTuple):
    """What the readout gradients do to a spoke, by its direction.

    Delays move it (Peters et al., 2003), and are in samples. Eddy currents turn its phase (Moussavi et al., 2014),
    by so many radians if it runs along y or x.
    """

    delay_y: float = 0.0
    delay_x: float = 0.0
    cross_delay: float = 0.0
    phase_y: float = 0.0
    phase_x: float = 0.0

    def shifts(self, steps: np.ndarray) -> np.ndarray:
        """Return how far samples lie from their nominal places, given the `(..., 2)` steps along their spokes."""
        return steps @ np.array([[self.delay_y, self.cross_delay], [self.cross_delay, self.delay_x]])

    def phase_correction(self, steps: np.ndarray) -> np.ndarray:
        """Return the factors that take the eddy currents' phase out of those samples."""
        return np.exp(-1j * (steps @ (self.phase_y, self.phase_x)) / np.linalg.norm(steps, axis=-1).clip(1e-12))


_NO_ERRORS = GradientErrors()


@dataclass(frozen=True, eq=False)
class Centre:
    """The central samples of a scan.

    Attributes:
        cells: `(count, 2)` positions.
        steps: `(count, 2)` from each sample to the next of its shot.
        values: `(count, mixtures)`, the strongest mixtures of coils, of norm 1.
    """

    cells: np.ndarray
    steps: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, data: np.ndarray, trajectory: np.ndarray, shape: tuple[int, ...]) -> "Centre | None":
        """Take it from `(coils, shots, samples)` data. Returns `None` if the shots hardly overlap, or are empty."""
        if trajectory.shape[1] < 2:
            return None
        shots = np.sort(np.random.default_rng(0).permutation(len(trajectory))[:_MOST_SHOTS])
        cells = trajectory[shots] * shape
        inside = np.linalg.norm(cells, axis=-1) <= np.clip(len(shots) / _SHOTS_A_CELL, *_RADII)
        some = slice(None, None, 1 + int(inside.sum()) // _MOST_SAMPLES)
        values = data[:, shots][:, inside][:, some].T.astype(np.complex128)
        if not values.any():
            return None
        mixtures, strengths, _ = np.linalg.svd(values, full_matrices=False)
        values = (mixtures * strengths / np.linalg.norm(strengths))[:, :_MOST_COILS]
        centre = cls(cells[inside][some], np.gradient(cells, axis=1)[inside][some], values)
        return centre if centre._surplus() >= _LEAST_SURPLUS else None

    def inconsistency(self, errors: GradientErrors = _NO_ERRORS) -> float:
        """Return the share of the signal by which the samples contradict each other, once `errors` are corrected."""
        return float(np.linalg.norm(self._residual(errors))) / self._surplus() ** 0.5

    def gradient_errors(self) -> GradientErrors:
        """Return the errors whose correction makes spokes agree best."""
        # A fit finds only the nearest minimum, so it starts from the best delay that is equal on both axes.
        start = min(
            (GradientErrors(delay, delay) for delay in _TRIED_DELAYS),
            key=lambda errors: float(np.linalg.norm(self._residual(errors))),
        )
        fit = least_squares(
            lambda values: self._residual(GradientErrors(*values)), start, ftol=1e-3, xtol=1e-3, max_nfev=12
        )
        return GradientErrors(*fit.x.tolist())

    def _basis(self, cells: np.ndarray) -> np.ndarray:
        """Return the sinc interpolation from the grid's central cells to these positions."""
        reach = np.linalg.norm(self.cells, axis=-1).max() + _MARGIN
        grid = np.arange(-int(reach), int(reach) + 1)
        rows, columns = np.nonzero(np.hypot(grid[:, None], grid) <= reach)
        down, across = np.sinc(cells.T[..., None] - grid)
        return down[:, rows] * across[:, columns]

    def _residual(self, errors: GradientErrors) -> np.ndarray:
        basis = self._basis(self.cells + errors.shifts(self.steps))
        values = np.ascontiguousarray(self.values * errors.phase_correction(self.steps)[:, None]).view(np.float64)
        factors = cho_factor(basis.T @ basis + _RIDGE * np.eye(basis.shape[1]))
        return (values - basis @ cho_solve(factors, basis.T @ values)).ravel()

    def _surplus(self) -> float:
        """Return the share of the samples that is left once an image is fitted to them."""
        basis = self._basis(self.cells)
        powers = np.linalg.eigvalsh(basis.T @ basis)
        return 1 - float(np.sum(powers / (powers + _RIDGE))) / len(basis)
