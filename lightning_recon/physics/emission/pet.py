"""Positron emission tomography of one slice."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from lightning_recon.physics.ct.parallel import ParallelBeam
from lightning_recon.physics.ct.transform import Angles, real_array
from lightning_recon.physics.emission.transform import EmissionTransform


class Pet(EmissionTransform):
    """The expected coincidences on each line: `sensitivity` exp(-∫ attenuation) ∫ activity.

    Both photons must escape, so the attenuation is the same for every point of a line. The first six arguments
    are those of `ParallelBeam`.

    Args:
        attenuation: `(H, W)` linear attenuation coefficients, per unit of `pixel_size`. By default none.
        sensitivity: the counts from a line integral of 1, without attenuation.
    """

    modality = "pet"

    def __init__(
        self,
        image_shape: int | Sequence[int],
        angles: Angles,
        det_count: int | None = None,
        det_spacing: float = 1.0,
        pixel_size: float = 1.0,
        center: float | None = None,
        *,
        attenuation: Tensor | np.ndarray | None = None,
        sensitivity: float = 1.0,
    ) -> None:
        beam = ParallelBeam(image_shape, angles, det_count, det_spacing, pixel_size, center)
        super().__init__(beam, attenuation, sensitivity)

    def forward(self, image: Tensor) -> Tensor:
        integrals = self.beam(image)
        return integrals * self._efficiency(integrals)

    def adjoint(self, data: Tensor) -> Tensor:
        data = real_array(data, "sinogram", self.data_shape)
        return self.beam.adjoint(data * self._efficiency(data))

    def fbp(self, sinogram: Tensor, filter: str = "ramp", cutoff: float = 1.0) -> Tensor:
        """Divide each line by its attenuation, which is exact, then filter and back-project."""
        sinogram = real_array(sinogram, "sinogram", self.data_shape)
        return self.beam.fbp(sinogram / self._efficiency(sinogram), filter, cutoff)

    def _efficiency(self, like: Tensor) -> Tensor:
        """Return each line's counts for a line integral of 1."""
        return self.sensitivity * self._derived("survival", like, lambda mu: self.beam(mu).neg().exp())
