"""Multi-coil Cartesian MRI with known sensitivities (Pruessmann et al., 1999)."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.fft import fft2, ifft2

from lightning_recon.errors import InputError
from lightning_recon.physics.linear_algebra import conjugate_gradient
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.mri.unfolding import solve_by_rows
from lightning_recon.physics.operator import require_trailing_shape

_CG_STEPS, _CG_TOLERANCE = 80, 3e-3


def spectrum_with_coils(sampled: Tensor, maps: Tensor) -> Tensor:
    """Return one coil's spectrum of AᴴA blurred by the maps' spectra: each coil reaches a little around a sample."""
    reach = torch.view_as_real(fft2(maps.cpu())).square().sum(dim=0).sum(dim=-1)
    return ifft2(fft2(sampled.cpu()) * fft2(reach / reach.sum()).conj()).real.clamp(min=0)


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
        """Return each coil's image: the image times the coil's map."""
        require_trailing_shape("image", image, self.image_shape)
        return image[..., None, :, :] * self.maps.to(image.device)

    def _combine(self, coil_images: Tensor) -> Tensor:
        """Apply the adjoint of `_spread`."""
        return (coil_images * self._conjugate_maps.to(coil_images.device)).sum(dim=-3)

    def forward(self, image: Tensor) -> Tensor:
        return self._each_coil(self._spread(image))

    def adjoint(self, data: Tensor) -> Tensor:
        require_trailing_shape("k-space", data, self.data_shape)
        return self._combine(self._each_coil.adjoint(data))

    def normal(self, image: Tensor) -> Tensor:
        return self._combine(self._each_coil.normal(self._spread(image)))

    @property
    def _map_sets(self) -> Tensor:
        return self.maps[None]

    def solve_normal(self, right_side: Tensor, penalty: float) -> Tensor:
        """Return (AᴴA + `penalty`)⁻¹ of one image: exactly if whole lines are sampled, and else by CG."""
        sets = self._map_sets.to(right_side.device)
        sides, mask = right_side.unflatten(0, (len(sets), -1)), self.mask.to(right_side.device)
        if (self.mask == self.mask[:1]).all():
            return solve_by_rows(sets, mask[0], sides, penalty).flatten(0, 1)
        if (self.mask == self.mask[:, :1]).all():
            return solve_by_rows(sets.mT, mask[:, 0], sides.mT, penalty).mT.flatten(0, 1)
        return conjugate_gradient(
            lambda x: self.normal(x) + penalty * x, right_side, _CG_STEPS, _CG_TOLERANCE
        )[0]

    def with_mask(self, mask: Tensor) -> "Sense":
        return Sense(mask, self.maps)

    def with_planes(self, change: Callable[[Tensor], Tensor]) -> "Sense":
        return Sense(change(self.mask), change(self.maps))

    def normal_spectrum(self, device: torch.device) -> Tensor:
        return torch.from_numpy(self._spectrum).to(device)

    @cached_property
    def _spectrum(self) -> np.ndarray:
        return spectrum_with_coils(self._each_coil.normal_spectrum(torch.device("cpu")), self.maps).numpy()

    def seen_pixels(self) -> Tensor:
        return torch.view_as_real(self.maps).square().sum(dim=(0, -1)).sqrt().clamp(max=1)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"maps": self.maps.numpy(force=True)}


class WrappedSense(Sense):
    """SENSE with two sets of maps, for a field of view that wraps (Uecker et al., 2014).

    Each set has an image of its own. They stand one above the other in a `(2H, W)` image, so that any method
    for 2-D images can solve for both.

    Args:
        sets: `(2, coils, H, W)`.
    """

    def __init__(self, mask: Tensor | np.ndarray, sets: Tensor) -> None:
        super().__init__(mask, sets[0])
        self.sets, self._conjugate_maps = sets, sets.conj_physical()
        self.image_shape = (len(sets) * sets.shape[-2], sets.shape[-1])

    def _spread(self, image: Tensor) -> Tensor:
        require_trailing_shape("image", image, self.image_shape)
        return (image.unflatten(-2, (len(self.sets), 1, -1)) * self.sets.to(image.device)).sum(dim=-4)

    def _combine(self, coil_images: Tensor) -> Tensor:
        return super()._combine(coil_images[..., None, :, :, :]).flatten(-3, -2)

    @property
    def _map_sets(self) -> Tensor:
        return self.sets

    def with_mask(self, mask: Tensor) -> "WrappedSense":
        return WrappedSense(mask, self.sets)

    def with_planes(self, change: Callable[[Tensor], Tensor]) -> "WrappedSense":
        return WrappedSense(change(self.mask), change(self.sets))

    def normal_spectrum(self, device: torch.device) -> Tensor:
        return super().normal_spectrum(device).repeat_interleave(len(self.sets), dim=0)

    def seen_pixels(self) -> Tensor:
        return torch.cat([Sense(self.mask, maps).seen_pixels() for maps in self.sets])

    def arguments(self) -> dict[str, Any]:
        return {"mask": self.mask.numpy(), "sets": self.sets}
