"""Estimating the data that a scan lacks, which DIPIIR does beside the image."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Self, cast

import numpy as np
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.methods.coil.field_fit import beam_of
from lightning_recon.methods.problem import Problem
from lightning_recon.networks.base import Network
from lightning_recon.networks.cgan import WEDGE_GRID, DataGenerator, Grid, kspace_weights
from lightning_recon.physics.blur import Blur
from lightning_recon.physics.ct.fbp import view_cells
from lightning_recon.physics.ct.missing_views import missing_angles
from lightning_recon.physics.ct.rebin import StandardGrid, standard_beam
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.physics.intensity import unit_of
from lightning_recon.physics.linear_algebra import Map, root_mean_square
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.mri.fourier import to_image, to_kspace
from lightning_recon.physics.mri.sense import Sense
from lightning_recon.physics.operator import MissingData
from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library

_SPARSE_GRID = (360, 1024)
"""Views, and at most bins, of a standard sinogram without a wedge. Views between measured ones need every detail."""
_UNKNOWN_BEYOND = math.pi / 4
"""The angle from the nearest measured view at which the uncertainty reaches 1."""
_SHARE_SLACK = 0.9
"""A network still serves a scan with this much of the least data that it was trained on."""
_COMPLETION_ERROR, _LEAST_PENALTY = 0.3, 0.003
"""The error that the SENSE step allows the generator's image, over the brightness, and its least penalty, over the
gain, as estimated maps are not exact. Both are fitted on training images with simulated coils."""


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
            layout, values = self._completion(library)
            return layout._from_network(values)
        return self.enhanced(estimate, self._network("enhancement", library))

    def enhanced(self, estimate: Tensor, network: Network) -> Tensor:
        layout = self._laid_out_for(network)
        given = layout.for_network(estimate)
        return estimate + layout._from_network(layout._generated(given, network) - given)

    def _laid_out_for(self, network: Network) -> Self:
        """Return the estimator of the same missing data whose layout is the one that `network` was trained on."""
        return self

    def _generated(self, given: Tensor, network: Network) -> Tensor:
        return network(given.reshape(-1, *given.shape[-2:]), self.uncertainty[None]).reshape(given.shape)

    def is_covered(self, role: str, library: Library) -> bool:
        """Whether the network was trained on scans that lack about as much."""
        return self.measured_share >= _SHARE_SLACK * self._least_share(role, library)

    def _completion(self, library: Library) -> tuple[Self, Tensor]:
        """Return the estimator in the completion network's layout, and that network's values."""
        network = self._network("completion", library)
        layout = self._laid_out_for(network)
        return layout, layout._generated(layout.for_network(None), network)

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
    """The wedge of a limited-angle scan; if there is none, the views between the measured ones.

    Args:
        grid: the generator's own, if it has one.
    """

    operator: RayTransform

    def __init__(self, problem: Problem, missing: MissingData, grid: Grid | None = None) -> None:
        super().__init__(problem, missing)
        geometry, self.wedge = beam_of(problem).geometry, problem.operator.lacks_wedge()
        start = missing_angles(geometry, self.wedge).first_measured
        self.grid = StandardGrid(geometry, start, *(grid or (WEDGE_GRID if self.wedge else _SPARSE_GRID)))
        self._interpolated, gap = self.grid.gather(geometry, self.measured)
        self.uncertainty = (gap / _UNKNOWN_BEYOND).clamp(max=1).sqrt()
        self.unit = root_mean_square(self.measured) or 1.0
        self.for_loss = _as_image if self.wedge and grid is None else _as_it_is
        self._own_grid = grid

    def _laid_out_for(self, network: Network) -> Self:
        grid = cast(DataGenerator, network).grid
        return self if grid == self._own_grid else type(self)(self.problem, self.missing, grid)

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
        layout, values = self._completion(library)
        return layout.grid.scatter(beam.geometry, values) * self.unit


def _with_finer_wedge(beam: RayTransform, missing: MissingData, views: int) -> MissingData:
    """Space the wedge's views, which are a degree apart, as the measured ones are, up to `views` in half a turn."""
    angles = cast(RayTransform, missing.operator).angles
    measured_step = float(np.median(view_cells(beam.geometry.angles, beam.geometry.period)[0]))
    parts = round(math.radians(1) / max(measured_step, math.pi / views))
    if parts < 2 or len(angles) < 2:
        return missing
    finer = (angles[:, None] + (angles[1] - angles[0]) * ((np.arange(parts) + 0.5) / parts - 0.5)).ravel()
    return replace(
        missing, operator=beam.with_angles(finer), whole=beam.with_angles(np.append(beam.angles, finer))
    )


class GeneratedKspace(GeneratedData):
    """The unsampled k-space of one coil."""

    def __init__(self, problem: Problem, missing: MissingData) -> None:
        super().__init__(problem, missing)
        self.unit, self._transposes = unit_of(problem.start), problem.operator.aliases_vertically()
        self._unsampled = cast(CartesianFourier, missing.operator).mask.float().to(self.measured.device)
        self.uncertainty, self.for_loss = self._as_trained(self._unsampled), _weighted_kspace

    def _as_trained(self, array: Tensor) -> Tensor:
        return array.mT if self._transposes else array

    def for_network(self, estimate: Tensor | None) -> Tensor:
        return self._as_trained(self.measured if estimate is None else self.measured + estimate) / self.unit

    def _from_network(self, values: Tensor) -> Tensor:
        return self._as_trained(values) * self._unsampled * self.unit


class GeneratedCoilKspace(GeneratedKspace):
    """The unsampled k-space of several coils.

    The generator sees the k-space of the image that the maps combine the coils to, and the maps spread its change
    over the coils again. So one network serves any number of coils. Two sets of maps give it a batch of two.
    """

    def image(self, estimate: Tensor) -> Tensor:
        return self.problem.operator.adjoint(self.measured) + self.operator.adjoint(estimate)

    def for_network(self, estimate: Tensor | None) -> Tensor:
        image = self.problem.operator.adjoint(self.measured) if estimate is None else self.image(estimate)
        planes = image.unflatten(0, (-1, len(self._unsampled))).squeeze(0)
        return self._as_trained(to_kspace(planes)) / self.unit

    def _image_of(self, values: Tensor) -> Tensor:
        return to_image(self._as_trained(values)).reshape(self.operator.image_shape) * self.unit

    def _from_network(self, values: Tensor) -> Tensor:
        return self.operator(self._image_of(values))

    def improve(self, estimate: Tensor | None, library: Library) -> Tensor:
        if estimate is not None:
            return super().improve(estimate, library)
        # The coils themselves tell much of what is missing. A SENSE step from the generator's image takes that in.
        problem, image = self.problem, self._image_of(self._completion(library)[1])
        penalty = problem.gain * max(_LEAST_PENALTY, (problem.relative_noise / _COMPLETION_ERROR) ** 2)
        descent = -problem.term.gradient(image) / problem.brightness
        step = cast(Sense, problem.operator).solve_normal(descent, penalty)
        return self.operator(image + problem.brightness * step)


class DenoisedBlur(DataEstimator):
    """The blurred image without noise or subsampling. The image generator is its prior too."""

    def improve(self, estimate: Tensor | None, library: Library) -> Tensor:
        network = library.network("image-cgan", self.problem.network_modality, self.measured.device)
        clean = network((self.measured if estimate is None else estimate)[None], self.problem.noise)[0]
        return cast(Blur, self.problem.operator).interpolate(clean) if estimate is None else clean


_BY_DOMAIN: dict[str, type[DataEstimator]] = {
    "sinogram": GeneratedViews,
    "kspace": GeneratedKspace,
    "coil-kspace": GeneratedCoilKspace,
    "blurred-image": DenoisedBlur,
}


def grid_of(problem: Problem, library: Library) -> Grid | None:
    """Return the completion network's own sinogram grid, if it has one."""
    return cast(DataGenerator, library.network("completion", problem.modality, problem.start.device)).grid


def estimator_for(problem: Problem, grid: Grid | None = None) -> DataEstimator:
    """Return the estimator for the problem's kind of data. `grid` is a sinogram generator's own."""
    if problem.operator.kspace_trajectory() is not None:
        raise InputError("only Cartesian k-space can be completed; leave `trajectory` out of the sampling")
    if (missing := problem.operator.missing_data()) is None:
        raise InputError(
            "k-space is fully sampled, so there is nothing to complete; use --method zero-filled"
        )
    if grid is not None:
        if problem.operator.lacks_wedge():
            missing = _with_finer_wedge(beam_of(problem), missing, grid[0])
        return GeneratedViews(problem, missing, grid)
    return _BY_DOMAIN[missing.domain](problem, missing)
