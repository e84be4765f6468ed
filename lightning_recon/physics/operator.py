"""What every measurement operator offers to solvers and methods."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from lightning_recon.errors import InputError


class Operator(nn.Module, ABC):
    """A linear map from images `(..., H, W)` to data `(..., *data_shape)`.

    Operators hold no parameters or buffers: they work on the device of their input.
    """

    modality: ClassVar[str]
    complex_valued: ClassVar[bool] = False
    squared_norm: ClassVar[float | None] = None
    """The largest eigenvalue of AᴴA, where it is known without iterating."""
    image_shape: tuple[int, int]
    data_shape: tuple[int, ...]

    @abstractmethod
    def forward(self, image: Tensor) -> Tensor: ...

    @abstractmethod
    def adjoint(self, data: Tensor) -> Tensor: ...

    @abstractmethod
    def direct(self, data: Tensor) -> Tensor:
        """The textbook inverse, with no prior."""

    @abstractmethod
    def estimate_noise(self, data: Tensor, weights: Tensor | None = None) -> float:
        """Standard deviation of the noise in one slice's data, in a sample of weight 1."""

    @abstractmethod
    def normal_spectrum(self, device: torch.device) -> Tensor:
        """`(H, W)` eigenvalues, in FFT order, of a circulant matrix close to AᴴA."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """The constructor arguments that make this operator again."""

    def estimate_weights(self, data: Tensor) -> Tensor | None:
        """Relative inverse variances of one slice's samples, if the data show that they differ."""
        return None

    @property
    def is_complete(self) -> bool:
        """Whether no part of the object's spectrum is left out altogether."""
        return False

    @property
    def sample_count(self) -> int:
        """How many entries of one slice's data are measurements."""
        return int(torch.Size(self.data_shape).numel())

    def normal(self, image: Tensor) -> Tensor:
        return self.adjoint(self(image))


def require_trailing_shape(what: str, array: Tensor, shape: tuple[int, ...]) -> None:
    if tuple(array.shape[-len(shape) :]) != shape:
        raise InputError(
            f"the {what} has shape {tuple(array.shape)}, but the operator takes "
            f"(..., {', '.join(map(str, shape))}); change one to match the other"
        )
