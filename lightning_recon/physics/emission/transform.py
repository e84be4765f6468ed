"""What PET and SPECT share: parallel rays through an object that attenuates its own photons."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError, require_positive
from lightning_recon.physics.ct.parallel import ParallelBeam
from lightning_recon.physics.ct.transform import Angles, hold_out_views
from lightning_recon.physics.emission.counts import count_noise, local_mean
from lightning_recon.physics.operator import Operator, Samples

_THICKEST_RAY = 15.0
"""A metre of water at 140 keV. A map that gives more is in the wrong unit, most often per centimetre."""


class EmissionTransform(Operator):
    """The expected counts `(..., views, bins)` from images of activity `(..., H, W)`.

    Attributes:
        beam: the same rays without attenuation or blur.
    """

    complex_valued = False

    def __init__(
        self, beam: ParallelBeam, attenuation: Tensor | np.ndarray | None, sensitivity: float
    ) -> None:
        super().__init__()
        require_positive("sensitivity", sensitivity)
        self.beam, self.sensitivity = beam, float(sensitivity)
        self.image_shape, self.data_shape = beam.image_shape, beam.data_shape
        self._attenuation = self._checked(np.zeros(self.image_shape) if attenuation is None else attenuation)
        self._cache: dict[tuple[str, torch.device, torch.dtype], tuple[np.ndarray, Tensor]] = {}

    def _checked(self, attenuation: Tensor | np.ndarray) -> np.ndarray:
        values = attenuation.numpy(force=True) if isinstance(attenuation, Tensor) else np.asarray(attenuation)
        if values.shape != self.image_shape:
            raise InputError(
                f"the attenuation map has shape {values.shape}, and the image {self.image_shape}; give one slice "
                "on the image's grid"
            )
        if np.iscomplexobj(values) or not (np.isfinite(values) & (values >= 0)).all():
            raise InputError(
                "the attenuation map has negative, complex or non-finite values; give linear attenuation "
                "coefficients, not HU"
            )
        values = np.array(values, np.float32, order="C")
        thickest = max(values.sum(axis).max() for axis in (0, 1)) * self.beam.geometry.pixel_size
        if thickest > _THICKEST_RAY:
            raise InputError(
                f"the attenuation map lets only exp(-{thickest:.0f}) of the photons through; give it per unit of "
                "the pixel size, such as 0.0096 per mm for water in PET"
            )
        return values

    @property
    def angles(self) -> np.ndarray:
        return self.beam.angles

    @abstractmethod
    def fbp(self, sinogram: Tensor, filter: str = "ramp", cutoff: float = 1.0) -> Tensor:
        """Return the filtered back-projection, corrected for attenuation. The filters are `ParallelBeam`'s."""

    def direct(self, data: Tensor) -> Tensor:
        return self.fbp(data)

    def first_image(self, data: Tensor) -> Tensor:
        return self.fbp(data, "hann", 0.3)

    def measured_entries(self, device: torch.device) -> None:
        return None

    @property
    def is_complete(self) -> bool:
        return self.beam.is_complete

    def lacks_wedge(self) -> bool:
        return self.beam.lacks_wedge()

    def estimate_noise(self, data: Tensor, weights: Tensor | None = None) -> float:
        return count_noise(data, weights)

    def estimate_weights(self, data: Tensor) -> Tensor:
        mean = local_mean(data)
        return mean.max() / mean

    def hold_out(self, data: Tensor, weights: Tensor | None) -> tuple[Samples, Samples] | None:
        return hold_out_views(self, data, weights)

    def emission_attenuation(self) -> np.ndarray:
        return self._attenuation

    def with_attenuation(self, attenuation: Tensor | np.ndarray) -> Self:
        """Return the same scanner with another attenuation map, as for the next slice."""
        twin = copy.copy(self)
        twin._attenuation, twin._cache = self._checked(attenuation), self._cache
        return twin

    def with_angles(self, angles: Angles) -> Self:
        """Return the same scanner and attenuation map at other angles."""
        arguments: dict[str, Any] = self.arguments() | {"angles": angles}
        return type(self)(**arguments)

    def describe(self) -> dict[str, Any]:
        most = self._attenuation.max()
        return self.beam.describe() | {"attenuation": f"up to {most:.3g}" if most else "none"}

    def arguments(self) -> dict[str, Any]:
        return self.beam.arguments() | {"attenuation": self._attenuation, "sensitivity": self.sensitivity}

    def _derived(self, name: str, like: Tensor, make: Callable[[Tensor], Tensor]) -> Tensor:
        """Return `make(attenuation map)` on the device and in the type of `like`, and keep it.

        A volume's slices share one place for it, so that memory does not grow with their number.
        """
        key = (name, like.device, like.dtype)
        source, value = self._cache.get(key, (None, like))
        if source is not self._attenuation:
            with torch.inference_mode(False), torch.no_grad():  # It may be used with gradients later.
                value = make(torch.from_numpy(self._attenuation).to(like.device, like.dtype))
            self._cache[key] = self._attenuation, value
        return value

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": {}}
