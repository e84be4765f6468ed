"""Multi-coil Cartesian MRI with known sensitivities (Pruessmann et al., 1999)."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.fft import fft2, ifft2

from lightning_recon.errors import InputError
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.operator import require_trailing_shape


class Sense(CartesianFourier):
    """Complex images `(..., H, W)` to the k-space of every coil, `(..., coils, H, W)`.

    Args:
        mask: `(H, W)`, true where k-space is sampled.
        maps: `(coils, H, W)`. Defaults assume a root sum of squares of about 1 on the object.
    """

    squared_norm = None

    def __init__(self, mask: Tensor | np.ndarray, maps: Tensor | np.ndarray) -> None:
        super().__init__(mask)
        self.maps = torch.as_tensor(maps).to(torch.complex64)
        if self.maps.ndim != 3 or self.maps.shape[1:] != self.mask.shape or not self.maps.isfinite().all():
            raise InputError(
                f"the maps have shape {tuple(self.maps.shape)}; give finite (coils, H, W) like the mask"
            )
        self.data_shape = tuple(self.maps.shape)
        self._each_coil, self._conjugate_maps = CartesianFourier(self.mask), self.maps.conj_physical()

    def _spread(self, image: Tensor) -> Tensor:
        require_trailing_shape("image", image, self.image_shape)
        return image[..., None, :, :] * self.maps.to(image.device)

    def _combine(self, coil_images: Tensor) -> Tensor:
        return (coil_images * self._conjugate_maps.to(coil_images.device)).sum(dim=-3)

    def forward(self, image: Tensor) -> Tensor:
        return self._each_coil(self._spread(image))

    def adjoint(self, data: Tensor) -> Tensor:
        require_trailing_shape("k-space", data, self.data_shape)
        return self._combine(self._each_coil.adjoint(data))

    def normal(self, image: Tensor) -> Tensor:
        return self._combine(self._each_coil.normal(self._spread(image)))

    def restored(self, image: Tensor, kspace: Tensor) -> Tensor:
        """The root sum of squares of `kspace` filled in from `image`, with its phase.

        That keeps what the coils measured and estimated maps cannot express.
        """
        coil_images = self._spread(image) + self._each_coil.adjoint(kspace - self(image))
        return torch.polar(coil_images.norm(dim=-3), image.angle())

    def with_mask(self, mask: Tensor) -> "Sense":
        return Sense(mask, self.maps)

    def normal_spectrum(self, device: torch.device) -> Tensor:
        return torch.from_numpy(self._spectrum).to(device)

    @cached_property
    def _spectrum(self) -> np.ndarray:
        """The mask, blurred by the maps' spectra: each coil reaches a little way around a sample."""
        reach = fft2(self.maps.cpu()).abs().square().sum(dim=0)
        sampled = self._each_coil.normal_spectrum(torch.device("cpu"))
        return ifft2(fft2(sampled) * fft2(reach / reach.sum()).conj()).real.clamp(min=0).numpy()

    def seen_pixels(self) -> Tensor:
        return self.maps.norm(dim=0).clamp(max=1)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"maps": self.maps.numpy(force=True)}
