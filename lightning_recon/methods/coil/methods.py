"""CoIL (Sun et al., 2021): fit a field to the scan, query it at more views, and reconstruct from both."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, cast

import numpy as np
import torch

from lightning_recon.errors import InputError
from lightning_recon.methods.analytic.direct import Fbp
from lightning_recon.methods.base import Method, Solution
from lightning_recon.methods.coil.field_fit import beam_of, fit_field, gap_share, load_field
from lightning_recon.methods.iterative import Iterative
from lightning_recon.methods.learned.plug_and_play import PnpFista, Red
from lightning_recon.methods.learned.unet import Unet
from lightning_recon.methods.needs import CT_RAYS
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import Tv
from lightning_recon.networks.field import CoilField
from lightning_recon.physics.ct.fbp import view_cells
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.physics.linear_algebra import norm
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library
from lightning_recon.solvers.least_squares import LeastSquares

_FIELD_MISFIT, _FIELD_NOISE_LEVELS = 0.05, 3
"""A saved field belongs to a slice if it misses by less than this share of the data plus that many noise levels."""
_GAP_DISCOUNT = 0.87
"""How much of its share the field loses where gaps between views limit it. Fitted on training images."""
_UNET_VIEWS = 1.5
"""Views that the field is queried at for the U-Net, over the measured ones."""


@dataclass(frozen=True)
class Coil(Method):
    """A method that first fits a field to the scan.

    Attributes:
        alpha: the field's share against the measurements, from 0 to 1.
        views: how many the field is queried at, evenly over the arc that was scanned.
        preset: `paper` is the published network and optimiser, which take minutes; `fast` takes seconds.
        encoding: by default `orbit` for the fast network, and `linear` for the paper's.
        series: add the closed-form Fourier series. By default on for the fast network.
        steps: by default from the noise level, ending early once the residual is down to the noise.
        field: a saved field of this very slice, in place of a new fit.
    """

    operators = CT_RAYS
    default_alpha: ClassVar[float]
    alpha: float | None = None
    views: int | None = None
    preset: Literal["fast", "paper"] = "fast"
    encoding: Literal["orbit", "linear", "positional", "gaussian", "none"] | None = None
    series: bool | None = None
    steps: int | None = None
    field: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha is not None and not 0 <= self.alpha <= 1:
            raise InputError(f"alpha is {self.alpha}; give a share from 0 to 1")

    def __call__(self, scan: Scan, library: Library) -> Solution:
        problem = Problem.of(scan, getattr(self, "noise", None))
        field, losses = self.fit(problem)
        solution = self.with_field(scan, problem, field, library)
        return replace(
            solution,
            estimates=solution.estimates | {"steps": len(losses)},
            history=solution.history | {"field_loss": losses},
        )

    def fit(self, problem: Problem) -> tuple[CoilField, list[float]]:
        if self.field is None:
            return fit_field(problem, self.preset, self.encoding, self.series, self.steps)
        field, data = load_field(self.field).to(problem.start.device), problem.term.data
        seen = field.query(beam_of(problem).angles)
        if (
            seen.shape != data.shape
            or norm(seen - data)
            > _FIELD_MISFIT * norm(data) + _FIELD_NOISE_LEVELS * problem.noise * data.numel() ** 0.5
        ):
            raise InputError(
                f"{self.field} does not fit this slice; a field serves only the slice it was fitted to"
            )
        return field, []

    def with_field(self, scan: Scan, problem: Problem, field: CoilField, library: Library) -> Solution:
        beam = beam_of(problem)
        period = beam.geometry.period
        start, arc = view_cells(beam.angles, period)[1] or (beam.angles.min(), period)
        views = self.views or self._default_views(len(beam.angles), arc)
        dense = beam.with_angles(start + arc * np.arange(views) / views)
        completed = Scan(field.query(dense.angles), dense, frame=scan.frame)
        alpha = self._default_alpha(problem) if self.alpha is None else self.alpha
        solution = self._combine(scan, problem, completed, alpha, library)
        return replace(
            solution, estimates=solution.estimates | {"alpha": alpha, "views": views}, completed=completed
        )

    def _default_alpha(self, problem: Problem) -> float:
        return self.default_alpha

    def _default_views(self, measured: int, arc: float) -> int:
        """Two a degree, as in the paper."""
        return max(measured, round(2 * math.degrees(arc)))

    @abstractmethod
    def _combine(
        self, scan: Scan, problem: Problem, completed: Scan, alpha: float, library: Library
    ) -> Solution: ...


@dataclass(frozen=True)
class CoilIterative(Coil, Iterative):
    """Equation 12's data term, (1 - alpha) g + alpha g~, is one weighted term over both sets of views.

    It is scaled to weigh as much as g alone, so the prior's default weight carries over. The field is
    itself smooth, so a `strength` a little below 1 does best.
    """

    def _default_alpha(self, problem: Problem) -> float:
        """Between few clean views the field is less exact than the measurements, and gets less say."""
        return self.default_alpha * (1 - _GAP_DISCOUNT * gap_share(problem))

    def _combine(
        self, scan: Scan, problem: Problem, completed: Scan, alpha: float, library: Library
    ) -> Solution:
        own, beam = problem.term, beam_of(problem)
        both = beam.with_angles(np.append(beam.angles, cast(RayTransform, completed.operator).angles))
        total = 1 - alpha + alpha * len(completed.data) / len(own.data)
        measured = torch.ones_like(own.data) if own.weights is None else own.weights
        weights = torch.cat([(1 - alpha) * measured, torch.full_like(completed.data, alpha)]) / total
        spectrum = own.spectrum.lerp(completed.operator.normal_spectrum(own.data.device), alpha) / total
        term = LeastSquares(both, torch.cat([own.data, completed.data]), weights, spectrum)
        solution = self.solve_problem(replace(problem, term=term), library)
        return replace(solution, estimates=solution.estimates | {"misfit": own.misfit(solution.image)})


@dataclass(frozen=True)
class CoilTv(CoilIterative, Tv):
    """Total variation on the measurements and the CoIL field."""

    default_alpha = 0.15
    strength: float = 0.75


@dataclass(frozen=True)
class CoilRed(CoilIterative, Red):
    """GM-RED on the measurements and the CoIL field."""

    default_alpha = 0.03
    strength: float = 0.9


@dataclass(frozen=True)
class CoilPnp(CoilIterative, PnpFista):
    """Plug-and-play FISTA on the measurements and the CoIL field."""

    default_alpha = 0.03
    strength: float = 0.9


@dataclass(frozen=True)
class CoilFbp(Coil, Fbp):
    """Filtered back-projection of the CoIL field. Needs no training data."""

    default_alpha = 1.0
    over = Method.over  # Each slice has a field of its own.

    def _combine(
        self, scan: Scan, problem: Problem, completed: Scan, alpha: float, library: Library
    ) -> Solution:
        measured, generated = (Fbp.__call__(self, one, library).image for one in (scan, completed))
        return Solution(measured.lerp(generated, alpha))


@dataclass(frozen=True)
class CoilUnet(Coil, Unet):
    """The U-Net on a blend of the FBPs of the measurements and the CoIL field (equation 15)."""

    default_alpha = 0.15

    def _default_views(self, measured: int, arc: float) -> int:
        return round(_UNET_VIEWS * measured)

    def _combine(
        self, scan: Scan, problem: Problem, completed: Scan, alpha: float, library: Library
    ) -> Solution:
        measured, fitted = (one.operator.unet_input(one.data) for one in (scan, completed))
        return Solution(self.clean(measured.lerp(fitted, alpha), scan, library))
