"""MRI along any 2-D trajectory, with one coil or several."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.physics.ct.autograd import LinearMap
from lightning_recon.physics.linear_algebra import Map, conjugate_gradient
from lightning_recon.physics.mri import nufft
from lightning_recon.physics.mri.density import covered_areas, reached_cells, with_gaps
from lightning_recon.physics.mri.fourier import as_complex, to_kspace
from lightning_recon.physics.mri.noise_level import quiet_covariance, quiet_level, quiet_readouts
from lightning_recon.physics.mri.sense import spectrum_with_coils
from lightning_recon.physics.mri.toeplitz import Toeplitz
from lightning_recon.physics.mri.trajectories import is_radial
from lightning_recon.physics.operator import Operator, Samples, require_trailing_shape

BAND_EDGE = 0.53
"""The furthest that a trajectory may reach, in cycles a pixel. Delays overshoot the band's 0.5 by a few samples."""
_COMPLETE = 0.9
"""Shots leave no gaps if they cover this share of the k-space within their reach."""
_FIRST_STEPS = 10
"""The CG steps of `first_image`."""
_HOLD_OUT_EVERY, _FEWEST_SHOTS, _STRETCH = 10, 10, 32
"""Every tenth shot is held out. Of fewer shots, every tenth stretch of so many samples is."""
_KEPT_RADIUS = 0.04
"""Cycles a pixel within which no sample is held out: there the gap would be unlike any that the scan has."""
_CALIBRATION_GRID, _CALIBRATION_REACH, _CALIBRATION_STEPS, _CALIBRATION_RIDGE = 64, 24, 60, 1e-3
"""The centre is fitted on a grid of this side, to the samples within that many cells."""
_CALIBRATION_WIDTHS, _LEAST_DENSITY = range(32, 11, -2), 0.5
"""Coil maps come from the widest of these squares whose rim has that many samples a cell."""


class NonCartesianFourier(Operator):
    """Complex images `(..., H, W)` to their Fourier transform along a trajectory, `(..., [coils], shots, samples)`.

    Centre and scale are those of `CartesianFourier`. The transform itself runs on the CPU. `normal`, which
    is all that most iterations need, is made of FFTs on the image's own device.

    Args:
        image_shape: (H, W), or the side of a square.
        trajectory: `(shots, samples, 2)` or `(samples, 2)`, as (y, x) in cycles a pixel, within ±0.5.
        maps: `(coils, H, W)`. Defaults assume a root sum of squares of about 1 on the object.
    """

    modality = "mri"
    complex_valued = True

    def __init__(
        self,
        image_shape: int | tuple[int, ...],
        trajectory: Tensor | np.ndarray,
        maps: Tensor | np.ndarray | None = None,
    ) -> None:
        super().__init__()
        sides = np.broadcast_to(image_shape, 2) if np.ndim(image_shape) == 0 else np.asarray(image_shape)
        if sides.shape != (2,) or sides.dtype.kind not in "iu" or sides.min() < 1:
            raise InputError(f"image_shape is {image_shape}; give (H, W) or one side, in whole pixels")
        self.image_shape, self.trajectory = tuple(sides.tolist()), _checked(trajectory)
        self.maps = None if maps is None else torch.as_tensor(maps).to(torch.complex64)
        self.data_shape = self.trajectory.shape[:-1]
        if self.maps is not None:
            if self.maps.shape[1:] != self.image_shape or not self.maps.isfinite().all():
                raise InputError(
                    f"the maps have shape {tuple(self.maps.shape)}; give finite (coils, H, W) like the image"
                )
            self.data_shape = (len(self.maps), *self.data_shape)
        self._points = self.trajectory.reshape(-1, 2)

    def forward(self, image: Tensor) -> Tensor:
        require_trailing_shape("image", image, self.image_shape)
        images = as_complex(image)
        if self.maps is not None:
            images = images[..., None, :, :] * self.maps.to(image.device)
        return LinearMap.apply(images, self._to_samples, self._to_images)

    def adjoint(self, data: Tensor) -> Tensor:
        require_trailing_shape("k-space", data, self.data_shape)
        images = LinearMap.apply(as_complex(data), self._to_images, self._to_samples)
        return images if self.maps is None else (images * self.maps.to(data.device).conj()).sum(dim=-3)

    def _to_samples(self, images: Tensor) -> Tensor:
        values = nufft.to_points(images.numpy(force=True), self._points)
        return self._scaled(values.reshape(*images.shape[:-2], *self.trajectory.shape[:-1]), images)

    def _to_images(self, data: Tensor) -> Tensor:
        values = data.flatten(1 - self.trajectory.ndim).numpy(force=True)
        return self._scaled(nufft.to_pixels(values, self._points, self.image_shape), data)

    def _scaled(self, values: np.ndarray, like: Tensor) -> Tensor:
        return torch.from_numpy(values / math.prod(self.image_shape) ** 0.5).to(like.dtype).to(like.device)

    def normal(self, image: Tensor) -> Tensor:
        return self._with_coils(self._toeplitz, image)

    def _with_coils(self, convolve: Toeplitz, image: Tensor) -> Tensor:
        require_trailing_shape("image", image, self.image_shape)
        if self.maps is None:
            return convolve(as_complex(image))
        total = torch.zeros_like(as_complex(image))
        for coil in self.maps.to(image.device):  # One at a time, which stays in the cache.
            total = torch.addcmul(total, convolve(image * coil), coil.conj_physical())
        return total

    @cached_property
    def _toeplitz(self) -> Toeplitz:
        return Toeplitz(self._points, self.image_shape)

    def normal_spectrum(self, device: torch.device) -> Tensor:
        return self._spectrum.to(device)

    @cached_property
    def _spectrum(self) -> Tensor:
        spectrum = self._toeplitz.spectrum
        return spectrum if self.maps is None else spectrum_with_coils(spectrum, self.maps)

    @cached_property
    def _covered_areas(self) -> np.ndarray:
        return covered_areas(self._points, self.image_shape)

    def covered_areas(self, device: torch.device) -> Tensor:
        """Return the share of a grid cell that each sample determines. Weighted so, AᴴWA is like a Cartesian mask."""
        return (
            torch.from_numpy(self._covered_areas.astype(np.float32))
            .view(self.trajectory.shape[:-1])
            .to(device)
        )

    def even_normal(self) -> Map:
        """Return AᴴWA for the weights `covered_areas`, as `normal` does AᴴA."""
        return partial(self._with_coils, Toeplitz(self._points, self.image_shape, self._covered_areas))

    @cached_property
    def reached_share(self) -> float:
        """The share of the image's k-space that lies within the trajectory's reach."""
        return float(reached_cells(self._points, self.image_shape).mean())

    @property
    def is_complete(self) -> bool:
        return self._covered_areas.sum() >= _COMPLETE * self.reached_share * math.prod(self.image_shape)

    @cached_property
    def density_weights(self) -> np.ndarray:
        """The area of k-space that each sample stands for, in cells of the Cartesian grid."""
        return with_gaps(self._covered_areas, self._points, self.image_shape).reshape(
            self.trajectory.shape[:-1]
        )

    def direct(self, data: Tensor) -> Tensor:
        """Gridding: the adjoint of the data, weighted by `density_weights`."""
        require_trailing_shape("k-space", data, self.data_shape)
        return self.adjoint(data * torch.from_numpy(self.density_weights.astype(np.float32)).to(data.device))

    def unet_input(self, data: Tensor) -> Tensor:
        """Gridding that leaves the gaps between shots empty. Like a zero-filled image, it is blurred."""
        return self.adjoint(data * self.covered_areas(data.device))

    def first_image(self, data: Tensor) -> Tensor:
        """A few steps of least squares, which cost less than the weights of gridding and fit the centre better."""
        return self._least_squares(data, 0.0, _FIRST_STEPS)

    def _least_squares(self, data: Tensor, ridge: float, steps: int) -> Tensor:
        """Return the ridge-regularised least-squares image after so many CG steps.

        There is no preconditioner, as it would put into the image's edges what no sample sees or removes.
        """
        right_side = self.adjoint(data)
        peak = float(right_side.abs().max()) or 1.0
        return peak * conjugate_gradient(lambda x: self.normal(x) + ridge * x, right_side / peak, steps)[0]

    def estimate_noise(self, data: Tensor, weights: Tensor | None = None) -> float:
        views = self._quiet_views(data if weights is None else data * weights.sqrt())
        return float(np.sqrt(np.mean([quiet_level(coil) ** 2 for coil in zip(*views, strict=True)])))

    def estimate_coil_noise(self, data: Tensor) -> Tensor:
        return quiet_covariance(self._quiet_views(data))

    def _quiet_views(self, data: Tensor) -> list[Tensor]:
        radius = torch.from_numpy(np.linalg.norm(self._points, axis=1)).view(-1, self.trajectory.shape[-2])
        return quiet_readouts(data.cpu().reshape(-1, *radius.shape), radius)

    def measured_entries(self, device: torch.device) -> None:
        return None

    def kspace_trajectory(self) -> np.ndarray:
        return self.trajectory

    def with_trajectory(self, trajectory: Tensor | np.ndarray) -> "NonCartesianFourier":
        return NonCartesianFourier(self.image_shape, trajectory, self.maps)

    def with_maps(self, maps: Tensor) -> "NonCartesianFourier":
        twin = NonCartesianFourier(self.image_shape, self.trajectory, maps)
        twin._toeplitz = self._toeplitz  # All slices of a scan share it.
        return twin

    def calibration_kspace(self, data: Tensor) -> tuple[Tensor, Tensor]:
        """Return Cartesian `(coils, H, W)` k-space of the centre, and its mask, for estimating coil maps.

        The centre is fitted by least squares, and kept as far as the shots leave no wide gaps.
        """
        grid = tuple(min(_CALIBRATION_GRID, side) for side in self.image_shape)
        points = self._points * self.image_shape / grid
        near = np.abs(points).max(axis=1) <= _CALIBRATION_REACH / _CALIBRATION_GRID
        if not near.any():
            raise InputError(
                "coil maps need the centre of k-space, and the trajectory misses it; check its units"
            )
        coarse = NonCartesianFourier(grid, points[near])
        images = coarse._least_squares(data.cpu().flatten(1)[:, near], _CALIBRATION_RIDGE, _CALIBRATION_STEPS)
        density, rings = coarse._spectrum.clamp(max=1), _square_rings(grid)
        dense = (
            width
            for width in _CALIBRATION_WIDTHS
            if width < min(grid) and torch.fft.fftshift(density)[rings == width // 2].mean() >= _LEAST_DENSITY
        )
        reach = min(next(dense, _CALIBRATION_WIDTHS[-1]), *grid) // 2
        mask = _square_rings(self.image_shape) <= reach
        kspace = torch.zeros(len(data), *self.image_shape, dtype=images.dtype)
        kspace[:, mask] = to_kspace(images)[:, rings <= reach]
        return kspace.to(data.device), mask

    def seen_pixels(self) -> Tensor | None:
        return None if self.maps is None else self.maps.abs().square().sum(dim=0).sqrt().clamp(max=1)

    def hold_out(self, data: Tensor, weights: Tensor | None) -> tuple[Samples, Samples] | None:
        """Hold out whole shots but for their centre, since neighbours predict a single sample too easily."""
        shots, samples = math.prod(self.trajectory.shape[:-2]), self.trajectory.shape[-2]
        group = np.arange(shots * samples) // (samples if shots >= _FEWEST_SHOTS else _STRETCH)
        spare = group % _HOLD_OUT_EVERY == _HOLD_OUT_EVERY // 2
        spare &= np.linalg.norm(self._points, axis=1) > _KEPT_RADIUS
        if not spare.any():
            return None

        def part(chosen: np.ndarray) -> Samples:
            def of(values: Tensor) -> Tensor:
                numbers = torch.from_numpy(np.flatnonzero(chosen)).to(values.device)
                return values.flatten(1 - self.trajectory.ndim).index_select(-1, numbers)

            return Samples(
                self.with_trajectory(self._points[chosen]), of(data), None if weights is None else of(weights)
            )

        return part(~spare), part(spare)

    def describe(self) -> dict[str, Any]:
        *shots, samples, _ = self.trajectory.shape
        kind = "spokes" if is_radial(self.trajectory) else "shots"
        return {"trajectory": f"{math.prod(shots)} {kind} of {samples} samples"}

    def arguments(self) -> dict[str, Any]:
        maps = {} if self.maps is None else {"maps": self.maps.numpy(force=True)}
        return {"image_shape": self.image_shape, "trajectory": self.trajectory, **maps}


def _checked(trajectory: Tensor | np.ndarray) -> np.ndarray:
    """Return a copy in double precision, or refuse what is no trajectory in cycles a pixel."""
    values = trajectory.numpy(force=True) if isinstance(trajectory, Tensor) else np.asarray(trajectory)
    if (
        values.ndim not in (2, 3)
        or values.shape[-1] != 2
        or not values.size
        or values.dtype.kind not in "fiu"
    ):
        raise InputError(
            f"the trajectory is {values.dtype} of shape {values.shape}; give real (shots, samples, 2), as (y, x)"
        )
    if not np.isfinite(values).all():
        raise InputError("the trajectory holds NaN or infinity; repair it, or remove those shots")
    if (reach := np.abs(values).max()) > BAND_EDGE:
        raise InputError(
            f"the trajectory reaches {reach:.4g}, beyond the image's band; give it in cycles a pixel, within ±0.5"
        )
    return np.array(values, np.float64, order="C")


def _square_rings(shape: tuple[int, ...]) -> Tensor:
    """Return for each cell of centred k-space half the side of the smallest even square that holds it."""
    rows, columns = ((torch.arange(side) - side // 2 + 0.5).abs().ceil() for side in shape)
    return torch.maximum(rows[:, None], columns)
