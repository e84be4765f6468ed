"""Single-photon emission computed tomography of one slice, with a parallel-hole collimator."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.errors import InputError, require_positive
from lightning_recon.physics.ct.autograd import LinearMap
from lightning_recon.physics.ct.parallel import ParallelBeam
from lightning_recon.physics.ct.transform import Angles, real_array
from lightning_recon.physics.emission.transform import EmissionTransform

BLUR_GROWTH = 0.04
"""A low-energy high-resolution collimator's blur widens by about 4 mm in 10 cm."""
FWHM_OVER_SIGMA = math.sqrt(8 * math.log(2))
"""A Gaussian's full width at half maximum, over its standard deviation."""
_SAMPLES_AT_ONCE = 2**18
"""Of the rotated images. So many stay in a CPU's cache."""
_CHANG_CUTOFF = 0.25
"""Chang's correction errs slowly across the image, so its second pass keeps only low frequencies, and adds no noise."""


class Spect(EmissionTransform):
    """The expected counts of a camera that turns around the object. At angle 0 it is above the image.

    For each view the image is rotated to face the camera. Each point is attenuated along its own path to the
    camera, each depth is blurred by its own Gaussian, and the depths are summed. The first six arguments are
    those of `ParallelBeam`, and lengths are in the unit of `pixel_size`.

    Args:
        attenuation: `(H, W)` linear attenuation coefficients. By default none.
        sensitivity: the counts from a line integral of 1, without attenuation.
        radius: from the axis to the collimator's face; by default half the image's longer side.
        blur: (a, b), for a full width at half maximum of a + b d at the distance d from that face.
    """

    modality = "spect"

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
        radius: float | None = None,
        blur: Sequence[float] = (0.0, BLUR_GROWTH),
    ) -> None:
        beam = ParallelBeam(image_shape, angles, det_count, det_spacing, pixel_size, center)
        super().__init__(beam, attenuation, sensitivity)
        require_positive("radius", radius)
        if np.shape(blur) != (2,) or not (0 <= blur[0] < math.inf and 0 <= blur[1] < 1):
            raise InputError(
                f"blur is {blur}; give its width at the collimator, 0 or more, and its growth, such as 0.04"
            )
        self.radius = float(radius or max(self.image_shape) * pixel_size / 2)
        self.blur = float(blur[0]), float(blur[1])

        # The rotated image's samples, in pixels from the axis: rows run away from the camera, columns across it.
        g, height = beam.geometry, self.image_shape[0]
        rows = height + 2 * math.ceil((math.hypot(*self.image_shape) - height) / 2)
        self._heights = (rows - 1) / 2 - np.arange(rows)
        self._rays_a_bin = math.ceil(g.spacing - 1e-6)  # A bin wider than a pixel must not step over any.
        within_bin = ((np.arange(self._rays_a_bin) + 0.5) / self._rays_a_bin - 0.5) * g.spacing
        self._offsets = (g.offsets[:, None] + within_bin).ravel()

    def forward(self, image: Tensor) -> Tensor:
        return LinearMap.apply(real_array(image, "image", self.image_shape), self._project, self._backproject)

    def adjoint(self, data: Tensor) -> Tensor:
        return LinearMap.apply(
            real_array(data, "sinogram", self.data_shape), self._backproject, self._project
        )

    def fbp(self, sinogram: Tensor, filter: str = "ramp", cutoff: float = 1.0) -> Tensor:
        """Filter and back-project with Chang's correction: divide each pixel by its mean transmission.

        That is approximate, so what the image leaves of the counts is reconstructed too, and added.
        """
        sinogram = real_array(sinogram, "sinogram", self.data_shape)
        efficiency = self.sensitivity * self._derived("mean transmission", sinogram, self._mean_transmission)
        image = self.beam.fbp(sinogram, filter, cutoff) / efficiency
        left = sinogram - self(image)
        return image + self.beam.fbp(left, "hann", min(_CHANG_CUTOFF, cutoff / 2)) / efficiency

    def describe(self) -> dict[str, Any]:
        at_face, growth = self.blur
        width = f"FWHM {at_face:.3g} at the collimator, {at_face + growth * self.radius:.3g} at the axis"
        return super().describe() | {"radius": f"{self.radius:.4g}", "blur": width}

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"radius": self.radius, "blur": self.blur}

    def _project(self, image: Tensor) -> Tensor:
        images, parts = image.reshape(-1, *self.image_shape), []
        transmission, response = self._factors(image)
        length = 2 * (response.shape[-1] - 1)
        for views, grid in self._grids(images):
            spectra = torch.fft.rfft(_rotate(images, grid).mul_(transmission[views]), length)
            parts.append(
                torch.fft.irfft(spectra.mul_(response).sum(dim=-2), length)[..., : len(self._offsets)]
            )
        counts = torch.cat(parts, dim=1).reshape(*image.shape[:-2], *self.data_shape, self._rays_a_bin)
        return counts.sum(dim=-1) * self._scale

    def _backproject(self, data: Tensor) -> Tensor:
        rays = data.reshape(-1, *self.data_shape).repeat_interleave(self._rays_a_bin, dim=-1)
        transmission, response = self._factors(data)
        length = 2 * (response.shape[-1] - 1)
        spectra, images = torch.fft.rfft(rays, length), data.new_zeros(len(rays), *self.image_shape)
        for views, grid in self._grids(images):
            blurred = torch.fft.irfft(spectra[:, views, None] * response, length)[..., : len(self._offsets)]
            images += _rotate_adjoint(blurred * transmission[views], grid, images)
        return images.reshape(*data.shape[:-2], *self.image_shape) * self._scale

    @property
    def _scale(self) -> float:
        return self.sensitivity * self.beam.geometry.pixel_size / self._rays_a_bin

    def _factors(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return (
            self._derived("transmission", like, self._transmission),
            self._derived("blur", like, self._blur_response),
        )

    def _transmission(self, attenuation: Tensor) -> Tensor:
        """Return the share of each sample's photons that reach the camera: `(views, rows, columns)`."""
        steps = attenuation[None] * self.beam.geometry.pixel_size
        shares = steps.new_empty(len(self.angles), len(self._heights), len(self._offsets))
        for views, grid in self._grids(steps):
            rotated = _rotate(steps, grid)[0]
            shares[views] = (rotated / 2 - rotated.cumsum(dim=-2)).exp()  # From the middle of its own pixel.
        return shares

    def _mean_transmission(self, attenuation: Tensor) -> Tensor:
        """Return each pixel's transmission, averaged over the views that see it."""
        transmission, sums = self._factors(attenuation)[0], attenuation.new_zeros(2, *self.image_shape)
        for views, grid in self._grids(sums):
            shares = transmission[views]
            sums += _rotate_adjoint(torch.stack([shares, torch.ones_like(shares)]), grid, sums)
        return torch.where(sums[1] > 0, sums[0] / sums[1], 1.0)

    def _blur_response(self, like: Tensor) -> Tensor:
        """Return the `rfft` of each row's Gaussian. It is sampled in space, so that no weight is negative."""
        g, columns = self.beam.geometry, len(self._offsets)
        distances = np.maximum(self.radius - self._heights * g.pixel_size, 0)
        step = g.pixel_size * g.spacing / self._rays_a_bin
        sigmas = np.maximum((self.blur[0] + self.blur[1] * distances) / (FWHM_OVER_SIGMA * step), 1e-3)
        if sigmas.max() > max(columns, *self.image_shape):
            raise InputError(
                "the blur is wider than the image; give blur and radius in the unit of the pixel size"
            )
        length = 32 * math.ceil((columns + 5 * sigmas.max()) / 32)  # So that nothing wraps around.
        kernels = np.exp(-0.5 * (np.fft.fftfreq(length, 1 / length) / sigmas[:, None]) ** 2)
        response = np.fft.rfft(kernels / kernels.sum(axis=1, keepdims=True)).real
        return torch.from_numpy(response).to(like.dtype.to_complex()).to(like.device)

    def _grids(self, images: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Yield a few views at a time, and `(2, views, rows, columns)`: x and y of their samples, from -1 to 1."""
        cos, sin = (wave(self.angles)[:, None, None] for wave in (np.cos, np.sin))
        scale = 2 / np.array(self.image_shape[::-1])[:, None, None, None]
        across, along = (
            torch.from_numpy(scale * np.stack(direction) * places).to(images.dtype).to(images.device)
            for direction, places in (((cos, -sin), self._offsets), ((-sin, -cos), self._heights[:, None]))
        )
        at_once = _SAMPLES_AT_ONCE * (1 if images.is_cpu else 64)
        step = max(1, at_once // (len(images) * len(self._heights) * len(self._offsets)))
        for first in range(0, len(self.angles), step):
            views = slice(first, first + step)
            yield views, across[:, views] + along[:, views]


def _rotate(images: Tensor, grid: Tensor) -> Tensor:
    """Interpolate `(B, H, W)` images bilinearly, to `(B, views, rows, columns)`."""
    samples = F.grid_sample(images[None], grid.flatten(1, 2).movedim(0, -1)[None], align_corners=False)
    return samples.view(len(images), *grid.shape[1:])


def _rotate_adjoint(samples: Tensor, grid: Tensor, like: Tensor) -> Tensor:
    """Apply the transpose of `_rotate`, which is its gradient. It is called directly, to work in inference mode."""
    points = grid.flatten(1, 2).movedim(0, -1)[None]
    bilinear = zero_padding = 0
    return torch.ops.aten.grid_sampler_2d_backward(
        samples.flatten(1, 2)[None], like[None], points, bilinear, zero_padding, False, [True, False]
    )[0][0]
