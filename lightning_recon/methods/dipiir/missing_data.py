"""Estimating the data that a scan lacks, which DIPIIR does beside the image."""

import math
from abc import ABC, abstractmethod
from typing import cast

from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.methods.coil.field_fit import beam_of
from lightning_recon.methods.problem import Problem
from lightning_recon.networks.base import Network
from lightning_recon.networks.cgan import WEDGE_GRID, kspace_weights
from lightning_recon.physics.blur import Blur
from lightning_recon.physics.ct.missing_views import missing_angles
from lightning_recon.physics.ct.rebin import StandardGrid, standard_beam
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.physics.intensity import unit_of
from lightning_recon.physics.linear_algebra import Map, root_mean_square
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.operator import MissingData
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library

_SPARSE_GRID = (360, 1024)
"""Views, and at most bins, of a standard sinogram without a wedge. Views between measured ones need every detail."""
_UNKNOWN_BEYOND = math.pi / 4
"""The angle from the nearest measured view at which the uncertainty reaches 1."""
_SHARE_SLACK = 0.9
"""A network still serves a scan with this much of the least data that it was trained on."""


class DataEstimator(ABC):
    """Estimates the missing data of one problem.

    Attributes:
        operator: the paper's A_unobs, from the image to the missing data.
    """

    def __init__(self, problem: Problem, missing: MissingData) -> None:
        self.problem, self.missing = problem, missing
        self.operator, self.measured = missing.operator, problem.term.data
        self.measured_share = missing.measured_share

    def completed(self, estimate: Tensor) -> Scan:
        """Return the measurements and an estimate of the missing data as one scan."""
        data, whole = self.missing.join(self.measured, estimate), self.missing.whole
        return Scan(data, whole, coils=data.ndim > len(whole.data_shape))

    def image(self, estimate: Tensor) -> Tensor:
        """Return the direct inverse of the completed data."""
        return self.missing.whole.direct(self.missing.join(self.measured, estimate))

    @abstractmethod
    def improve(self, estimate: Tensor | None, library: Library) -> Tensor:
        """Return a better estimate (data enhancement) or, given `None`, a first one (data completion)."""


class GeneratedData(DataEstimator):
    """Missing data that a cGAN's generator estimates.

    Attributes:
        uncertainty: in the generator's layout, 0 where measured and up to 1 elsewhere.
        for_loss: weighs the generator's values so that low frequencies do not outweigh the rest.
    """

    uncertainty: Tensor
    for_loss: Map

    @abstractmethod
    def for_network(self, estimate: Tensor | None) -> Tensor:
        """Return all data, in the generator's layout and scale."""

    def target(self, image: Tensor) -> Tensor:
        """Return what the generator should make of the scan of this true image."""
        return self.for_network(self.operator(image))

    @abstractmethod
    def _from_network(self, values: Tensor) -> Tensor:
        """Return the missing data among the generator's values."""

    def improve(self, estimate: Tensor | None, library: Library) -> Tensor:
        if estimate is None:
            return self._from_network(self._completion(library))
        return self.enhanced(estimate, self._network("enhancement", library))

    def enhanced(self, estimate: Tensor, network: Network) -> Tensor:
        given = self.for_network(estimate)
        return estimate + self._from_network(network(given[None], self.uncertainty[None])[0] - given)

    def is_covered(self, role: str, library: Library) -> bool:
        """Whether the network was trained on scans that lack about as much."""
        return self.measured_share >= _SHARE_SLACK * self._least_share(role, library)

    def _completion(self, library: Library) -> Tensor:
        return self._network("completion", library)(self.for_network(None)[None], self.uncertainty[None])[0]

    def _least_share(self, role: str, library: Library) -> float:
        network = library.network(role, self.problem.modality, self.measured.device)
        return float(network.get_buffer("least_share"))

    def _network(self, role: str, library: Library) -> Network:
        if not self.is_covered(role, library):
            target = f"train-{self.missing.domain}{'-enhancement' * (role == 'enhancement')}-cgan"
            raise InputError(
                f"the scan has {self.measured_share:.0%} of the full data, and the {role} network was "
                f"trained down to {self._least_share(role, library):.0%}; use --method auto, or "
                f"train for it with `make {target}`"
            )
        return library.network(role, self.problem.modality, self.measured.device)


def _as_image(sinogram: Tensor) -> Tensor:
    return standard_beam(*sinogram.shape[-2:]).fbp(sinogram) * sinogram.shape[-1]


def _as_it_is(sinogram: Tensor) -> Tensor:
    return sinogram


def _weighted_kspace(kspace: Tensor) -> Tensor:
    return kspace * kspace_weights(kspace)


class GeneratedViews(GeneratedData):
    """The wedge of a limited-angle scan; if there is none, the views between the measured ones."""

    operator: RayTransform

    def __init__(self, problem: Problem, missing: MissingData) -> None:
        super().__init__(problem, missing)
        geometry, self.wedge = beam_of(problem).geometry, problem.operator.lacks_wedge()
        start = missing_angles(geometry, self.wedge).first_measured
        self.grid = StandardGrid(geometry, start, *(WEDGE_GRID if self.wedge else _SPARSE_GRID))
        self._interpolated, gap = self.grid.gather(geometry, self.measured)
        self.uncertainty = (gap / _UNKNOWN_BEYOND).clamp(max=1).sqrt()
        self.unit = root_mean_square(self.measured) or 1.0
        self.for_loss = _as_image if self.wedge else _as_it_is

    def _on_grid(self, whole: Tensor) -> Tensor:
        return self.grid.gather(cast(RayTransform, self.missing.whole).geometry, whole)[0] / self.unit

    def for_network(self, estimate: Tensor | None) -> Tensor:
        if estimate is None:
            return self._interpolated / self.unit
        return self._on_grid(self.missing.join(self.measured, estimate))

    def target(self, image: Tensor) -> Tensor:
        """Without the noise in the measured views either."""
        return self._on_grid(self.missing.whole(image))

    def _from_network(self, values: Tensor) -> Tensor:
        return self.grid.scatter(self.operator.geometry, values) * self.unit

    def completion_at(self, beam: RayTransform, library: Library) -> Tensor:
        """Return the completion network's sinogram at any views, the measured ones included."""
        return self.grid.scatter(beam.geometry, self._completion(library)) * self.unit


class GeneratedKspace(GeneratedData):
    """The unsampled k-space of one coil."""

    def __init__(self, problem: Problem, missing: MissingData) -> None:
        super().__init__(problem, missing)
        self.unit, self._transposes = unit_of(problem.start), problem.operator.aliases_vertically()
        self._unsampled = cast(CartesianFourier, missing.operator).mask.float().to(self.measured.device)
        self.uncertainty, self.for_loss = self._as_trained(self._unsampled), _weighted_kspace

    def _as_trained(self, array: Tensor) -> Tensor:
        return array.T if self._transposes else array

    def for_network(self, estimate: Tensor | None) -> Tensor:
        return self._as_trained(self.measured if estimate is None else self.measured + estimate) / self.unit

    def _from_network(self, values: Tensor) -> Tensor:
        return self._as_trained(values) * self._unsampled * self.unit


class CoilKspace(DataEstimator):
    """The unsampled k-space of several coils, for which there is no generator."""

    def image(self, estimate: Tensor) -> Tensor:
        return self.problem.operator.adjoint(self.measured) + self.operator.adjoint(estimate)

    def improve(self, estimate: Tensor | None, library: Library) -> Tensor:
        raise InputError(
            "the k-space cGANs take one coil, and this scan has several; use --method auto, or dipiir with "
            "--set data_agent=hankel"
        )


class DenoisedBlur(DataEstimator):
    """The blurred image without noise or subsampling. The image generator is its prior too."""

    def improve(self, estimate: Tensor | None, library: Library) -> Tensor:
        network = library.network("image-cgan", self.problem.network_modality, self.measured.device)
        clean = network((self.measured if estimate is None else estimate)[None], self.problem.noise)[0]
        return cast(Blur, self.problem.operator).interpolate(clean) if estimate is None else clean


_BY_DOMAIN: dict[str, type[DataEstimator]] = {
    "sinogram": GeneratedViews,
    "kspace": GeneratedKspace,
    "coil-kspace": CoilKspace,
    "blurred-image": DenoisedBlur,
}


def estimator_for(problem: Problem) -> DataEstimator:
    if problem.operator.kspace_trajectory() is not None:
        raise InputError("only Cartesian k-space can be completed; leave `trajectory` out of the sampling")
    if (missing := problem.operator.missing_data()) is None:
        raise InputError(
            "k-space is fully sampled, so there is nothing to complete; use --method zero-filled"
        )
    return _BY_DOMAIN[missing.domain](problem, missing)
