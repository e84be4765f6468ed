"""Blur and subsampling of ordinary images."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from lightning_recon.errors import InputError
from lightning_recon.physics.noise import MEDIAN_OF_ABS_NORMAL
from lightning_recon.physics.operator import MissingData, Operator, require_trailing_shape


class Blur(Operator):
    """Circular convolution, then every `factor`-th pixel from the first.

    Args:
        image_shape: (H, W).
        kernel: 2-D and centred on index size // 2. `[[1]]` gives subsampling alone.
        factor: 1 for deblurring; above 1 for super-resolution.
    """

    complex_valued = False

    def __init__(self, image_shape: tuple[int, ...], kernel: Any, factor: int = 1) -> None:
        super().__init__()
        self.kernel, self.factor = np.asarray(kernel, np.float64), factor
        self.image_shape = height, width = int(image_shape[0]), int(image_shape[1])
        if (
            self.kernel.ndim != 2
            or (np.array(self.kernel.shape) > self.image_shape).any()
            or not self.kernel.sum() > 0
        ):
            raise InputError("the kernel must be 2-D, no larger than the image, and sum to more than 0")
        if not isinstance(factor, int) or factor < 1:
            raise InputError(f"factor is {factor}; give a whole number from 1")
        self.data_shape = (-(-height // factor), -(-width // factor))
        rows, columns = self.kernel.shape
        placed = np.pad(self.kernel, ((0, height - rows), (0, width - columns)))
        self._response = np.fft.fft2(np.roll(placed, (-(rows // 2), -(columns // 2)), (0, 1)))

    def _filter(self, image: Tensor, response: np.ndarray) -> Tensor:
        spectrum = rfft2(image.to(torch.promote_types(image.dtype, torch.float32)))
        return irfft2(
            spectrum * torch.from_numpy(response[:, : spectrum.shape[-1]]).to(spectrum), self.image_shape
        )

    def forward(self, image: Tensor) -> Tensor:
        require_trailing_shape("image", image, self.image_shape)
        return self._filter(image, self._response)[..., :: self.factor, :: self.factor]

    def adjoint(self, data: Tensor) -> Tensor:
        return self._filter(self._spread(data), self._response.conj())

    def _spread(self, data: Tensor) -> Tensor:
        """Return the data on the image's grid, with zeros between them: the adjoint of subsampling."""
        require_trailing_shape("data", data, self.data_shape)
        spread = data.new_zeros(*data.shape[:-2], *self.image_shape)
        spread[..., :: self.factor, :: self.factor] = data
        return spread

    def interpolate(self, data: Tensor) -> Tensor:
        """The data on the image's grid, bilinearly."""
        offsets = (np.abs(np.fft.fftfreq(side, 1 / side)) for side in self.image_shape)
        tent = np.fft.fft2(np.outer(*(np.clip(1 - offset / self.factor, 0, None) for offset in offsets)))
        return self._filter(self._spread(data), tent) / self._filter(
            self._spread(data.new_ones(self.data_shape)), tent
        )

    def direct(self, data: Tensor) -> Tensor:
        return self.interpolate(data) / self.kernel.sum()

    def estimate_noise(self, data: Tensor, weights: Tensor | None = None) -> float:
        # Second differences along both axes cancel a blurred image, and multiply white noise by 6.
        detail = (data if weights is None else data * weights.sqrt()).diff(2, dim=0).diff(2, dim=1)
        return float(detail.abs().median()) / (6 * MEDIAN_OF_ABS_NORMAL) if detail.numel() else 0.0

    def normal_spectrum(self, device: torch.device) -> Tensor:
        return torch.from_numpy(np.abs(self._response) ** 2 / self.factor**2).to(device, torch.float32)

    def measured_entries(self, device: torch.device) -> None:
        return None

    def missing_data(self) -> MissingData:
        """The blurred image without noise or subsampling, as in section VII of the DIPIIR paper."""
        clean = Blur(self.image_shape, self.kernel)
        return MissingData("blurred-image", clean, clean, lambda _, missing: missing, 1 / self.factor**2)

    def arguments(self) -> dict[str, Any]:
        return {"image_shape": self.image_shape, "kernel": self.kernel, "factor": self.factor}
