"""The data that a scan lacks, which DIPIIR estimates beside the image."""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.methods.problem import Problem
from lightning_recon.networks.base import Network
from lightning_recon.networks.cgan import WEDGE_GRID, kspace_weights
from lightning_recon.physics.blur import Blur
from lightning_recon.physics.ct.fbp import view_cells
from lightning_recon.physics.ct.rebin import StandardGrid, standard_beam
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.physics.intensity import unit_of
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.mri.sense import Sense
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library


class Missing(ABC):
    """`operator` is the paper's A_unobs: from the image to the missing data."""

    operator: Operator

    def __init__(self, problem: Problem) -> None:
        self.problem, self.measured = problem, problem.term.data

    @abstractmethod
    def completed(self, missing: Tensor) -> Scan:
        """The measurements and the estimate together."""

    def image(self, missing: Tensor) -> Tensor:
        """The direct inverse of both."""
        whole = self.completed(missing)
        return whole.operator.direct(whole.data)

    @abstractmethod
    def improve(self, missing: Tensor | None, library: Library) -> Tensor:
        """Data enhancement; or with `None`, data completion."""


class Learned(Missing):
    """Missing data that a data-domain generator estimates.

    Attributes:
        share: how much of the full data is measured.
        doubt: in the generator's layout, 0 where measured and up to 1 elsewhere.
    """

    domain: str
    share: float
    doubt: Tensor

    @abstractmethod
    def for_network(self, missing: Tensor | None) -> Tensor:
        """All data, in the generator's layout and scale."""

    @abstractmethod
    def target(self, image: Tensor) -> Tensor:
        """The same for a true image."""

    @abstractmethod
    def _from_network(self, values: Tensor) -> Tensor: ...

    @abstractmethod
    def as_judged(self, values: Tensor) -> Tensor:
        """The generator's values as a loss should see them, with low frequencies outweighing nothing."""

    def improve(self, missing: Tensor | None, library: Library) -> Tensor:
        if missing is None:
            return self._from_network(self._completion(library))
        return self.enhanced(missing, self._network("enhancement", library))

    def enhanced(self, missing: Tensor, network: Network) -> Tensor:
        given = self.for_network(missing)
        return missing + self._from_network(network(given[None], self.doubt[None])[0] - given)

    def _completion(self, library: Library) -> Tensor:
        return self._network("completion", library)(self.for_network(None)[None], self.doubt[None])[0]

    def _least_share(self, role: str, library: Library) -> float:
        return float(
            library.network(role, self.problem.modality, self.doubt.device).get_buffer("least_share")
        )

    def is_covered(self, role: str, library: Library) -> bool:
        """Whether the network was trained on scans that lack about as much."""
        return self.share >= 0.9 * self._least_share(role, library)

    def _network(self, role: str, library: Library) -> Network:
        if not self.is_covered(role, library):
            target = f"train-{self.domain}{'-enhancement' * (role == 'enhancement')}-cgan"
            raise InputError(
                f"the scan has {self.share:.0%} of the full data, and the {role} network was trained down to "
                f"{self._least_share(role, library):.0%}; use --method auto, or "
                f"train for it with `make {target}`"
            )
        return library.network(role, self.problem.modality, self.doubt.device)


class MissingViews(Learned):
    """The wedge of a limited-angle scan; if there is none, the views between the measured ones."""

    domain = "sinogram"
    operator: RayTransform

    def __init__(self, problem: Problem, beam: RayTransform) -> None:
        super().__init__(problem)
        self.beam, g = beam, beam.geometry
        cells, arc = view_cells(beam.angles, g.period)
        self.wedge = arc is not None and not beam.is_complete
        if arc is not None and self.wedge:
            start, self.share = arc[0] + float(np.median(cells)) / 2, min(1.0, arc[1] / math.pi)
            lacking = math.pi + float(np.ptp(np.arctan(g.curvature * g.offsets))) - arc[1]
            count = max(1, round(math.degrees(lacking)))
            angles = arc[0] + arc[1] + lacking * (np.arange(count) + 0.5) / count
        else:
            start, self.share = float(beam.angles.min()), 1.0
            between = max(1, math.ceil(2 * math.degrees(float(np.median(cells))) - 1e-3) - 1)
            angles = (
                beam.angles[:, None] + cells[:, None] * np.arange(1, between + 1) / (between + 1)
            ).ravel()
        self.operator = beam.with_angles(angles)
        self._whole = beam.with_angles(np.append(beam.angles, angles))
        # A wedge is filled from far away, so it wants a small grid. Views between need every detail.
        self.grid = StandardGrid(g, start, *(WEDGE_GRID if self.wedge else (360, 1024)))
        self._interpolated, gap = self.grid.gather(g, self.measured)
        self.doubt = (gap / (math.pi / 4)).clamp(max=1).sqrt()
        self.unit = float(self.measured.square().mean().sqrt()) or 1.0

    def completed(self, missing: Tensor) -> Scan:
        return Scan(torch.cat([self.measured, missing]), self._whole)

    def for_network(self, missing: Tensor | None) -> Tensor:
        if missing is None:
            return self._interpolated / self.unit
        return self.grid.gather(self._whole.geometry, torch.cat([self.measured, missing]))[0] / self.unit

    def target(self, image: Tensor) -> Tensor:
        return self.grid.gather(self._whole.geometry, self._whole(image))[0] / self.unit

    def _from_network(self, values: Tensor) -> Tensor:
        return self.grid.scatter(self.operator.geometry, values) * self.unit

    def as_judged(self, values: Tensor) -> Tensor:
        return standard_beam(*values.shape[-2:]).fbp(values) * values.shape[-1] if self.wedge else values

    def completion_at(self, beam: RayTransform, library: Library) -> Tensor:
        """The completion network's sinogram at any views, the measured ones included."""
        return self.grid.scatter(beam.geometry, self._completion(library)) * self.unit


class MissingKspace(Learned):
    domain = "kspace"

    def __init__(self, problem: Problem, fourier: CartesianFourier) -> None:
        super().__init__(problem)
        self.operator, self._whole = (
            CartesianFourier(~fourier.mask),
            CartesianFourier(torch.ones_like(fourier.mask)),
        )
        self.share, self.unit = float(fourier.mask.float().mean()), unit_of(problem.start)
        self._turn = fourier.skips_rows  # Training masks leave out columns.
        self._lacking = (~fourier.mask).float().to(self.measured.device)
        self.doubt = self._turned(self._lacking)

    def _turned(self, array: Tensor) -> Tensor:
        return array.T if self._turn else array

    def completed(self, missing: Tensor) -> Scan:
        return Scan(self.measured + missing, self._whole)

    def for_network(self, missing: Tensor | None) -> Tensor:
        return self._turned(self.measured if missing is None else self.measured + missing) / self.unit

    def target(self, image: Tensor) -> Tensor:
        return self.for_network(self.operator(image))

    def _from_network(self, values: Tensor) -> Tensor:
        return self._turned(values) * self._lacking * self.unit

    def as_judged(self, values: Tensor) -> Tensor:
        return values * kspace_weights(values)


class MissingCoils(Missing):
    def __init__(self, problem: Problem, sense: Sense) -> None:
        super().__init__(problem)
        self.operator = Sense(~sense.mask, sense.maps)

    def completed(self, missing: Tensor) -> Scan:
        return Scan(
            self.measured + missing, CartesianFourier(torch.ones(self.operator.image_shape)), coils=True
        )

    def image(self, missing: Tensor) -> Tensor:
        return self.problem.term.operator.adjoint(self.measured) + self.operator.adjoint(missing)

    def improve(self, missing: Tensor | None, library: Library) -> Tensor:
        raise InputError(
            "the k-space cGANs take one coil, and this scan has several; use --method auto, or dipiir with "
            "--set data_agent=hankel"
        )


class CleanBlur(Missing):
    """Section VII of the paper: the blurred image without noise or subsampling. A denoiser is its prior."""

    def __init__(self, problem: Problem, blur: Blur) -> None:
        super().__init__(problem)
        self.blur, self.operator = blur, Blur(blur.image_shape, blur.kernel)

    def completed(self, missing: Tensor) -> Scan:
        return Scan(missing, self.operator)

    def improve(self, missing: Tensor | None, library: Library) -> Tensor:
        network = library.network("image-cgan", "image", self.measured.device)
        clean = network((self.measured if missing is None else missing)[None], self.problem.noise)[0]
        return self.blur.interpolate(clean) if missing is None else clean


def missing_of(problem: Problem) -> Missing:
    operator = problem.term.operator
    if isinstance(operator, RayTransform):
        return MissingViews(problem, operator)
    if isinstance(operator, CartesianFourier):
        if operator.mask.all():
            raise InputError(
                "k-space is fully sampled, so there is nothing to complete; use --method zero-filled"
            )
        return (
            MissingCoils(problem, operator)
            if isinstance(operator, Sense)
            else MissingKspace(problem, operator)
        )
    assert isinstance(operator, Blur)
    return CleanBlur(problem, operator)
