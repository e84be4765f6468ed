"""Single-coil MRI on a Cartesian grid."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.fft import fftn, ifftn, ifftshift

from lightning_recon.errors import InputError
from lightning_recon.physics.mri.fourier import as_complex, to_image, to_kspace
from lightning_recon.physics.mri.masks import is_regular, outermost_calibration_lines
from lightning_recon.physics.mri.noise_level import kspace_noise
from lightning_recon.physics.operator import MissingData, Operator, Samples, require_trailing_shape

_HOLD_OUT_EVERY = 10
_KEPT_LINES, _KEPT_RADIUS = 0.05, 0.08
"""Cycles a pixel within which no line, or no single sample, is held out: nothing could predict the centre."""


class CartesianFourier(Operator):
    """Complex images `(..., H, W)` to centred orthonormal k-space `(..., H, W)`, zero where not sampled.

    Args:
        mask: `(H, W)`, true where k-space is sampled.
    """

    modality = "mri"
    complex_valued = True
    squared_norm: ClassVar[float | None] = 1.0

    def __init__(self, mask: Tensor | np.ndarray) -> None:
        super().__init__()
        self.mask = torch.as_tensor(mask).cpu() != 0
        if self.mask.ndim != 2:
            raise InputError(f"the mask has shape {tuple(self.mask.shape)}; expand it to (H, W)")
        if not self.mask.any():
            raise InputError("no k-space sample is measured; check the mask and the data")
        self.image_shape = self.data_shape = (self.mask.shape[0], self.mask.shape[1])

    def forward(self, image: Tensor) -> Tensor:
        require_trailing_shape("image", image, self.image_shape)
        return to_kspace(image) * self.mask.to(image.device)

    def adjoint(self, data: Tensor) -> Tensor:
        require_trailing_shape("k-space", data, self.image_shape)
        return to_image(data * self.mask.to(data.device))

    def direct(self, data: Tensor) -> Tensor:
        return self.adjoint(data)

    def normal(self, image: Tensor) -> Tensor:
        # AᴴA is a convolution, so the centring shifts cancel, and so does the transform along a full readout.
        axes, response = self._convolution
        return ifftn(
            fftn(as_complex(image), dim=axes) * torch.from_numpy(response).to(image.device), dim=axes
        )

    @cached_property
    def _convolution(self) -> tuple[tuple[int, ...], np.ndarray]:
        """The axes along which the mask varies, and the mask in FFT order."""
        response = ifftshift(self.mask).numpy().astype(np.complex64)
        if (response == response[:1]).all():
            return (-1,), response[:1]
        return ((-2,), response[:, :1]) if (response == response[:, :1]).all() else ((-2, -1), response)

    def normal_spectrum(self, device: torch.device) -> Tensor:
        return ifftshift(self.mask).to(device, torch.float32)

    def estimate_noise(self, data: Tensor, weights: Tensor | None = None) -> float:
        coils = (data if weights is None else data * weights.sqrt()).cpu().reshape(-1, *self.mask.shape)
        return float(np.sqrt(np.mean([kspace_noise(coil, self.mask) ** 2 for coil in coils])))

    def with_mask(self, mask: Tensor) -> "CartesianFourier":
        return CartesianFourier(mask)

    def with_planes(self, change: Callable[[Tensor], Tensor]) -> "CartesianFourier":
        """Return the operator with `change`, such as a crop, applied to the last two axes of its mask and maps."""
        return CartesianFourier(change(self.mask))

    def kspace_mask(self) -> Tensor:
        return self.mask

    def measured_entries(self, device: torch.device) -> Tensor:
        return self.mask.to(device).expand(self.data_shape)

    @property
    def is_complete(self) -> bool:
        """Whether all is sampled, but for zero padding that is even around the centre."""
        lines = [self.mask.any(dim=axis).nonzero()[[0, -1], 0].tolist() for axis in (1, 0)]
        (top, bottom), (left, right) = lines
        centred = all(
            abs(a + b + 1 - n) <= 2 + n / 20 for (a, b), n in zip(lines, self.mask.shape, strict=True)
        )
        return centred and float(self.mask[top : bottom + 1, left : right + 1].float().mean()) > 0.99

    def aliases_vertically(self) -> bool:
        """Whether whole rows of k-space are left out, rather than whole columns."""
        return bool(self.mask.any(dim=1).float().mean() < self.mask.any(dim=0).float().mean())

    def missing_data(self) -> MissingData | None:
        if self.mask.all():
            return None
        domain = "kspace" if self.data_shape == self.image_shape else "coil-kspace"
        whole, share = CartesianFourier(torch.ones_like(self.mask)), float(self.mask.float().mean())
        return MissingData(domain, self.with_mask(~self.mask), whole, torch.add, share)

    def hold_out(self, data: Tensor, weights: Tensor | None) -> tuple[Samples, Samples] | None:
        """Hold out whole lines, since neighbours predict one sample too easily; or samples if there are no lines."""
        spare = _spare_samples(self.mask.T).T if self.aliases_vertically() else _spare_samples(self.mask)
        if not spare.any():
            return None
        kept, held = (
            Samples(self.with_mask(mask), data * mask.to(data.device), weights)
            for mask in (self.mask & ~spare, spare)
        )
        return kept, held

    def describe(self) -> dict[str, Any]:
        lines = self.mask.any(dim=1 if self.aliases_vertically() else 0)
        kind = "rows" if self.aliases_vertically() else "columns"
        return {"sampled": f"{self.mask.float().mean():.1%}, in {lines.sum()} of {len(lines)} {kind}"}

    def arguments(self) -> dict[str, Any]:
        return {"mask": self.mask.numpy()}


def _spare_samples(mask: Tensor) -> Tensor:
    """Return the samples to hold out: some columns of `mask` or, if it is not made of columns, every tenth sample."""
    rows, columns = ((torch.arange(n) - n // 2).abs() / n for n in mask.shape)
    spare = torch.zeros_like(mask)
    lines = mask.float().mean(dim=0) > 0.5
    if is_regular(mask):
        # Only a calibration line beside the lattice is like the lines that such a scan lacks.
        spare[:, outermost_calibration_lines(lines)] = True
    elif lines.sum() >= mask.any(dim=0).sum() / 2:
        outer = (lines & (columns > _KEPT_LINES)).nonzero()[:, 0]
        spare[:, outer[_HOLD_OUT_EVERY // 2 :: _HOLD_OUT_EVERY]] = True
    else:
        outer = (mask & (torch.hypot(rows[:, None], columns) > _KEPT_RADIUS)).nonzero()[::_HOLD_OUT_EVERY]
        spare[outer[:, 0], outer[:, 1]] = True
    return spare & mask
