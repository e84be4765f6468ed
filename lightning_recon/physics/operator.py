"""The measurement operator: two methods that a subclass must have, and defaults for all that methods ask."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from lightning_recon.errors import InputError
from lightning_recon.physics import probing


@dataclass(frozen=True)
class Samples:
    """Some of a scan's measurements: `data`, the operator that makes them, and their weights if they have any."""

    operator: "Operator"
    data: Tensor
    weights: Tensor | None


@dataclass(frozen=True)
class MissingData:
    """What a complete scan would have beside the measurements.

    Attributes:
        domain: the kind of data: sinogram, kspace, coil-kspace or blurred-image.
        operator: from the image to the missing data.
        whole: from the image to the complete data; for coil-kspace, from each coil's image.
        join: `join(measured, missing)` gives the complete data.
        measured_share: how much of the complete data is measured.
    """

    domain: str
    operator: "Operator"
    whole: "Operator"
    join: Callable[[Tensor, Tensor], Tensor]
    measured_share: float


class Operator(nn.Module, ABC):
    """A linear map A from images `(..., *image_shape)` to data `(..., *data_shape)`.

    A subclass needs `image_shape`, which is (H, W) or (D, H, W), `data_shape`, `forward` and `adjoint`.
    Methods give it one image at a time, in single precision and on the device of the data. Everything else
    has a general default, which a subclass that knows better may override.

    Attributes:
        modality: ct, mri or image. It picks the shipped weights and each method's fitted constants, for which
            pet and spect count as image.
        complex_valued: whether the data are complex. `None` takes them as they come.
        squared_norm: the largest eigenvalue of AᴴA, where it is known without iterating.
    """

    modality: str = "image"
    complex_valued: ClassVar[bool | None] = None
    squared_norm: ClassVar[float | None] = None
    image_shape: tuple[int, ...]
    data_shape: tuple[int, ...]

    @abstractmethod
    def forward(self, image: Tensor) -> Tensor: ...

    @abstractmethod
    def adjoint(self, data: Tensor) -> Tensor: ...

    def normal(self, image: Tensor) -> Tensor:
        """Return AᴴA `image`."""
        return self.adjoint(self(image))

    def normal_spectrum(self, device: torch.device) -> Tensor:
        """Return the eigenvalues, in FFT order, of a circulant matrix close to AᴴA. Solvers precondition by it."""
        return probing.circulant_spectrum(self, device)

    def data_spectrum(self, device: torch.device) -> Tensor | None:
        """Return the response, in `rfft` order, of a filter along the data's last axis that is just above AAᴴ.

        It may be for a zero-padded axis of any even length. With it, ADMM takes its data steps among the data, which
        needs fewer projections and images. `forward` and `adjoint` must then return new tensors.
        """
        return None

    # Images without a prior

    def direct(self, data: Tensor) -> Tensor:
        """Return the textbook inverse. By default that is least squares, stopped before noise takes over."""
        return probing.least_squares_image(self, data)

    def first_image(self, data: Tensor) -> Tensor:
        """Return an image for solvers to start from. Its brightness sets the scale of their defaults."""
        return self.direct(data) if self.overrides("direct") else probing.smoothest_image(self, data)

    def unet_input(self, data: Tensor) -> Tensor:
        """Return the image that a post-processing network is given, in training as in use."""
        return self.direct(data)

    # Noise

    def estimate_noise(self, data: Tensor, weights: Tensor | None = None) -> float | None:
        """Return the standard deviation of the noise in a sample of weight 1, from one image's data.

        `None` says that the data alone do not tell. Methods then find the level by cross-validation.
        """
        return None

    def estimate_weights(self, data: Tensor) -> Tensor | None:
        """Return the samples' relative inverse variances, if one image's data show that they differ."""
        return None

    def suits_direct_inverse(self, noise: float, brightness: float) -> str | None:
        """Say why no prior could improve on `direct` at this noise level, or return `None` if one could."""
        return None

    # Which data there are

    def measured_entries(self, device: torch.device) -> Tensor | None:
        """Return which entries of the data are measurements, or `None` if all are.

        By default they are those that some image changes.
        """
        return probing.responding_entries(self, device)

    def kspace_mask(self) -> Tensor | None:
        """Return the `(H, W)` mask of a Cartesian MRI operator, which can also be built `with_mask` another."""
        return None

    def with_mask(self, mask: Tensor) -> "Operator":
        raise InputError(
            f"{type(self).__name__} has no k-space mask to replace; use CartesianFourier or Sense"
        )

    def kspace_trajectory(self) -> np.ndarray | None:
        """Return the `(shots, samples, 2)` of a non-Cartesian MRI operator, which can be built `with_trajectory`."""
        return None

    def with_trajectory(self, trajectory: Tensor | np.ndarray) -> "Operator":
        raise InputError(f"{type(self).__name__} has no trajectory to replace; use NonCartesianFourier")

    def emission_attenuation(self) -> np.ndarray | None:
        """Return the `(H, W)` attenuation map of a PET or SPECT operator, which `with_attenuation` replaces."""
        return None

    def with_attenuation(self, attenuation: Tensor | np.ndarray) -> "Operator":
        raise InputError(f"{type(self).__name__} has no attenuation map to replace; use Pet or Spect")

    @property
    def is_complete(self) -> bool:
        """Whether no part of the object's spectrum is left out altogether."""
        return False

    def lacks_wedge(self) -> bool:
        """Whether a whole range of directions is missing, which solvers fill only slowly."""
        return False

    def is_dense(self) -> bool:
        """Whether there are about as many measurements as pixels, so that `direct` is wrong mainly by noise."""
        return False

    def aliases_vertically(self) -> bool:
        """Whether artefacts run down the columns. Networks were trained on ones that run along the rows."""
        return False

    def missing_data(self) -> MissingData | None:
        """Describe the data that would complete this scan, or return `None` if there is no such thing."""
        return None

    def seen_pixels(self) -> Tensor | None:
        """Return an image that is 1 where the data depend on the image and 0 elsewhere, if that varies."""
        return None

    # Cheaper copies of a scan

    def few_views(self, data: Tensor, weights: Tensor | None) -> Samples:
        """Return a small part of one image's data whose averages are about those of all. By default, all."""
        return Samples(self, data, weights)

    def binned_samples(self, data: Tensor, weights: Tensor | None, factor: int) -> Samples | None:
        """Return the scan of an image with pixels `factor` times as wide, or `None` if there is no such scan."""
        return None

    # Judging an image by data that it was not made from

    def hold_out(self, data: Tensor, weights: Tensor | None) -> tuple[Samples, Samples] | None:
        """Split one image's data into about nine tenths to keep and one to hold out; `None` if too few.

        By default single samples are held out, and both parts keep the data's shape.
        """
        if (masks := probing.holdout_masks(self, data)) is None:
            return None
        kept, held = (masked_samples(self, data, weights, mask) for mask in masks)
        return kept, held

    def weigh_as_image(self, residual: Tensor) -> Tensor:
        """Filter a residual so that its inner products weigh an image's frequencies about evenly."""
        return residual

    # Telling and storing

    def describe(self) -> dict[str, Any]:
        """Return facts about the sampling, by name, for `info` and the report."""
        return {}

    def arguments(self) -> dict[str, Any]:
        """Return the constructor arguments that make this operator again."""
        raise InputError(f"{type(self).__name__} cannot be stored in a scan file; save the data as an array")

    def overrides(self, name: str) -> bool:
        """Whether the subclass has its own version of that method."""
        return getattr(type(self), name) is not getattr(Operator, name)


class _Masked(Operator):
    """Another operator whose data are zero outside `mask`."""

    def __init__(self, whole: Operator, mask: Tensor) -> None:
        super().__init__()
        self.whole, self.mask, self.modality = whole, mask, whole.modality
        self.image_shape, self.data_shape = whole.image_shape, whole.data_shape

    def forward(self, image: Tensor) -> Tensor:
        return self.whole(image) * self.mask

    def adjoint(self, data: Tensor) -> Tensor:
        return self.whole.adjoint(data * self.mask)

    def measured_entries(self, device: torch.device) -> Tensor:
        return self.mask


def masked_samples(operator: Operator, data: Tensor, weights: Tensor | None, mask: Tensor) -> Samples:
    """Return the measurements where `mask` is true, in the data's shape."""
    return Samples(_Masked(operator, mask), data * mask, weights)


def count_samples(operator: Operator, device: torch.device) -> int:
    """Return how many entries of one image's data are measurements."""
    measured = operator.measured_entries(device)
    return math.prod(operator.data_shape) if measured is None else int(measured.sum())


def require_trailing_shape(what: str, array: Tensor, shape: tuple[int, ...]) -> None:
    if tuple(array.shape[-len(shape) :]) != tuple(shape):
        raise InputError(
            f"the {what} has shape {tuple(array.shape)}, but the operator takes "
            f"(..., {', '.join(map(str, shape))}); change one to match the other"
        )
