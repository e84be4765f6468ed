"""How well shots agree where they overlap, in the centre of k-space, and the gradient errors that make them agree.

Near the centre there are more samples than an image of a given field of view has degrees of freedom. What no such
image explains is due to the trajectory, or to motion. Positions here are in cells of the image's Cartesian grid.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import least_squares

CONTRADICTORY = 0.2
"""An inconsistency that spoils the image. A measured real-time scan has 0.08, and wrong angles give 0.3 to 1."""
_RADII, _SHOTS_A_CELL = (2.0, 5.0), 4
"""The radius of the centre, in cells, is the number of shots divided by `_SHOTS_A_CELL`, within `_RADII`.

Spokes overlap about twice as far out.
"""
_MOST_SHOTS, _MOST_SAMPLES, _MOST_COILS = 64, 1500, 4
_MARGIN, _RIDGE = 3, 1e-4
"""Cells around the samples from which they are interpolated, and the penalty that keeps those determined."""
_LEAST_SURPLUS = 0.2
"""The share of the samples that must be redundant."""
_TRIED_DELAYS = np.linspace(-2.5, 2.5, 21)
"""The gradient delays, in samples, that the coarse search tries. Scanners have up to about 2."""
_ECHO_REACH = 6
"""Samples from the nominal centre within which an echo is looked for."""
_STARTS, _FIT = 2, {"ftol": 1e-3, "xtol": 1e-3, "max_nfev": 10}
"""How many of the coarse search's best delays start a fit, and the options of SciPy's `least_squares`."""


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
        return np.exp(
            -1j * (steps @ (self.phase_y, self.phase_x)) / np.linalg.norm(steps, axis=-1).clip(1e-12)
        )


_NO_ERRORS = GradientErrors()


@dataclass(frozen=True, eq=False)
class Centre:
    """The central samples of a scan.

    Attributes:
        cells: `(count, 2)` positions.
        steps: `(count, 2)` from each sample to the next of its shot.
        values: `(count, mixtures)`, the strongest mixtures of coils, of norm 1.
        level: the root mean square of the samples as they were measured.
        by_echoes: a first guess of the delays, from where the shots peak.
    """

    cells: np.ndarray
    steps: np.ndarray
    values: np.ndarray
    level: float
    by_echoes: GradientErrors

    @classmethod
    def of(
        cls, data: np.ndarray, trajectory: np.ndarray, shape: tuple[int, ...], most_shots: int = _MOST_SHOTS
    ) -> "Centre | None":
        """Take it from `(coils, shots, samples)` data. Returns `None` if the shots hardly overlap, or are empty."""
        if trajectory.shape[1] < 2:
            return None
        shots = np.sort(np.random.default_rng(0).permutation(len(trajectory))[:most_shots])
        cells = trajectory[shots] * shape
        inside = np.linalg.norm(cells, axis=-1) <= np.clip(len(shots) / _SHOTS_A_CELL, *_RADII)
        some = slice(None, None, 1 + int(inside.sum()) // _MOST_SAMPLES)
        values = data[:, shots][:, inside][:, some].T.astype(np.complex128)
        if not values.any():
            return None
        level = float(np.sqrt(np.mean(np.abs(values) ** 2)))
        mixtures, strengths, _ = np.linalg.svd(values, full_matrices=False)
        values = (mixtures * strengths / np.linalg.norm(strengths))[:, :_MOST_COILS]
        centre = cls(
            cells[inside][some],
            np.gradient(cells, axis=1)[inside][some],
            values,
            level,
            _from_echoes(data[:, shots], cells),
        )
        return centre if centre._surplus() >= _LEAST_SURPLUS else None

    def inconsistency(self, errors: GradientErrors = _NO_ERRORS) -> float:
        """Return the share of the signal by which the samples contradict each other, once `errors` are corrected."""
        return float(np.linalg.norm(self._residual(errors))) / max(self._surplus(errors), 1e-6) ** 0.5

    def rough_delays(self) -> list[GradientErrors]:
        """Return the delays, equal on both axes, that do better than their neighbours. The best comes first."""
        tried = [GradientErrors(delay, delay) for delay in _TRIED_DELAYS]
        left = np.array([np.inf, *map(self.inconsistency, tried), np.inf])
        minima = np.flatnonzero((left[1:-1] <= left[:-2]) & (left[1:-1] <= left[2:]))
        return [tried[place] for place in sorted(minima, key=lambda place: left[place + 1])]

    def gradient_errors(self) -> GradientErrors:
        """Return the errors whose correction makes spokes agree best. A fit finds only the minimum near its start."""
        fits = (
            least_squares(lambda values: self._residual(GradientErrors(*values)), start, **_FIT).x.tolist()
            for start in (self.by_echoes, *self.rough_delays()[:_STARTS])
        )
        return min((GradientErrors(*values) for values in fits), key=self.inconsistency)

    def _basis(self, cells: np.ndarray) -> np.ndarray:
        """Return the sinc interpolation from the grid's central cells to these positions."""
        reach = np.linalg.norm(self.cells, axis=-1).max() + _MARGIN
        grid = np.arange(-int(reach), int(reach) + 1)
        rows, columns = np.nonzero(np.hypot(grid[:, None], grid) <= reach)
        down, across = np.sinc(cells.T[..., None] - grid)
        return down[:, rows] * across[:, columns]

    def _residual(self, errors: GradientErrors) -> np.ndarray:
        """Return what no image explains of the samples once `errors` are corrected, as a real vector."""
        basis = self._basis(self.cells + errors.shifts(self.steps))
        values = np.ascontiguousarray(self.values * errors.phase_correction(self.steps)[:, None]).view(
            np.float64
        )
        factors = cho_factor(basis.T @ basis + _RIDGE * np.eye(basis.shape[1]))
        return (values - basis @ cho_solve(factors, basis.T @ values)).ravel()

    def _surplus(self, errors: GradientErrors = _NO_ERRORS) -> float:
        """Return the share of the samples that is left once an image is fitted to them."""
        basis = self._basis(self.cells + errors.shifts(self.steps))
        powers = np.linalg.eigvalsh(basis.T @ basis)
        return 1 - float(np.sum(powers / (powers + _RIDGE))) / len(basis)


def _from_echoes(data: np.ndarray, cells: np.ndarray) -> GradientErrors:
    """Return the delays that explain where spokes peak. The object's phase only shifts k-space as a whole."""
    steps = cells[:, 1] - cells[:, 0]
    lengths = np.linalg.norm(steps, axis=-1, keepdims=True).clip(1e-12)
    places = np.einsum("snc,sc->sn", cells, steps / lengths**2)
    power = (np.abs(data / np.abs(data).max()) ** 2).sum(axis=0) * (np.abs(places) <= _ECHO_REACH)
    peaks = (places * power).sum(axis=1) / power.sum(axis=1).clip(1e-30)
    y, x = (steps / lengths).T
    solution = np.linalg.lstsq(np.stack([y * y, x * x, 2 * y * x, y, x], axis=1), -peaks, rcond=0.05)[0]
    return GradientErrors(*solution[:3].tolist())
