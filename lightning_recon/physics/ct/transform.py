"""What parallel and fan beams share, which is everything but their arguments."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.errors import InputError, require_positive
from lightning_recon.physics.ct.autograd import LinearMap
from lightning_recon.physics.ct.backends.reference import TorchBackend
from lightning_recon.physics.ct.backends.selection import make_backend, require_backend
from lightning_recon.physics.ct.fbp import ramp_filter, ray_weights, view_cells
from lightning_recon.physics.ct.geometry import Geometry
from lightning_recon.physics.ct.missing_views import fan_width, missing_angles
from lightning_recon.physics.ct.noise_level import counting_weights, sinogram_noise
from lightning_recon.physics.linear_algebra import Map
from lightning_recon.physics.operator import MissingData, Operator, Samples, require_trailing_shape

Angles = Tensor | np.ndarray | Sequence[float]
FIRST_IMAGE_CUTOFF = 0.3
"""Solvers start from an FBP that is cut off at this share of the Nyquist frequency, which hides streaks and noise."""
_HOLD_OUT_EVERY, _MOST_HELD_VIEWS, _LEAST_VIEWS_TO_HOLD_OUT = 10, 16, 15
"""Every tenth view is held out, or about 16 in all if that is fewer. A scan of under 15 views holds out none."""
_ARC_SLACK = 0.02
"""Radians by which an arc may fall short and still count as complete: about one view of a usual scan."""
_DENSE_VIEWS, _CLEAN_FBP = 1000, 0.03
"""From that many views, and with noise under that share of the brightness, the FBP is taken as it is."""
_DENSE_VIEWS_A_PIXEL = 0.4
"""Views for each pixel of the image's side, from which streaks are fainter than any usual noise."""
_FEW_VIEWS, _AROUND_POINT = 24, 32
"""The views that `few_views` keeps, and the side of the small image from which `_spectrum` projects a point."""


class RayTransform(Operator):
    """Line integrals `(..., views, bins)` of images `(..., H, W)`, differentiable to any order."""

    modality = "ct"
    complex_valued = False

    def __init__(self, geometry: Geometry, backend: str, arguments: dict[str, Any]) -> None:
        super().__init__()
        require_backend(backend, geometry)
        self.geometry, self.backend, self._arguments = geometry, backend, arguments
        self.image_shape, self.data_shape = geometry.image_shape, geometry.data_shape
        self._backends: dict[tuple[bool, torch.device, torch.dtype], TorchBackend] = {}

    @property
    def angles(self) -> np.ndarray:
        return self.geometry.angles

    @property
    def is_complete(self) -> bool:
        """Whether no wedge of directions is missing. A fan needs its own width on top of half a turn."""
        arc = view_cells(self.angles, self.geometry.period)[1]
        return arc is None or bool(arc[1] >= np.pi + fan_width(self.geometry) - _ARC_SLACK)

    def lacks_wedge(self) -> bool:
        return not self.is_complete

    def is_dense(self) -> bool:
        return len(self.angles) >= _DENSE_VIEWS_A_PIXEL * max(self.image_shape) and self.is_complete

    def forward(self, image: Tensor) -> Tensor:
        image = real_array(image, "image", self.image_shape)
        return LinearMap.apply(image, self._map("project"), self._map("backproject"))

    def adjoint(self, data: Tensor) -> Tensor:
        data = real_array(data, "sinogram", self.data_shape)
        return LinearMap.apply(data, self._map("backproject"), self._map("project"))

    def fbp(self, sinogram: Tensor, filter: str = "ramp", cutoff: float = 1.0) -> Tensor:
        """Filtered back-projection, in the image's true values for any set of angles.

        Args:
            filter: ramp, shepp-logan, cosine, hamming or hann.
            cutoff: the highest frequency kept, as a share of the detector's Nyquist frequency.
        """
        sinogram = real_array(sinogram, "sinogram", self.data_shape)
        wide, left = self.geometry.widened()
        weighted = sinogram * torch.from_numpy(self._ray_weights).to(sinogram)
        filtered = ramp_filter(weighted, filter, cutoff, left, wide.bins)
        return LinearMap.apply(filtered, self._map("smear", wide), self._map("unsmear", wide))

    def direct(self, data: Tensor) -> Tensor:
        return self.fbp(data)

    def first_image(self, data: Tensor) -> Tensor:
        return self.fbp(data, "hann", FIRST_IMAGE_CUTOFF)

    def unet_input(self, data: Tensor) -> Tensor:
        return self.fbp(data, "hann")

    def suits_direct_inverse(self, noise: float, brightness: float) -> str | None:
        g, views = self.geometry, len(self.angles)
        fbp_noise = noise * math.pi / (math.sqrt(12 * views) * g.spacing * g.pixel_size)
        suits = views >= _DENSE_VIEWS and fbp_noise < _CLEAN_FBP * brightness and self.is_complete
        return "the views are dense and clean" if suits else None

    def measured_entries(self, device: torch.device) -> None:
        return None

    def missing_data(self) -> MissingData:
        missing = missing_angles(self.geometry, self.lacks_wedge())
        whole = self.with_angles(np.append(self.angles, missing.angles))
        return MissingData(
            "sinogram",
            self.with_angles(missing.angles),
            whole,
            _join_views,
            missing.measured_share,
        )

    def hold_out(self, data: Tensor, weights: Tensor | None) -> tuple[Samples, Samples] | None:
        return hold_out_views(self, data, weights)

    def few_views(self, data: Tensor, weights: Tensor | None) -> Samples:
        views, operator = self._few_views
        return Samples(operator, data[views], None if weights is None else weights[views])

    @cached_property
    def _few_views(self) -> tuple[np.ndarray, "RayTransform"]:
        count = min(_FEW_VIEWS, len(self.angles))
        views = np.argsort(self.angles)[((np.arange(count) + 0.5) * len(self.angles) / count).astype(int)]
        return views, RayTransform(replace(self.geometry, angles=self.angles[views]), self.backend, {})

    def binned_samples(self, data: Tensor, weights: Tensor | None, factor: int) -> Samples | None:
        if self.geometry.bins < 2 * factor:
            return None
        operator = RayTransform(self.geometry.binned(factor), "auto", {})
        return Samples(
            operator, F.avg_pool1d(data, factor), None if weights is None else F.avg_pool1d(weights, factor)
        )

    def weigh_as_image(self, residual: Tensor) -> Tensor:
        """Apply a ramp filter, up to where there is only noise, as views favour an image's low frequencies."""
        return ramp_filter(residual, "hann", 0.5, 0, residual.shape[-1])

    def describe(self) -> dict[str, Any]:
        degrees = np.rad2deg(self.angles)
        return {"views": f"{len(degrees)}, from {degrees.min():.4g} to {degrees.max():.4g} degrees"}

    def with_angles(self, angles: Angles) -> "RayTransform":
        """The same scanner at other angles."""
        arguments: dict[str, Any] = self.arguments() | {"angles": angles, "backend": self.backend}
        return type(self)(**arguments)

    def arguments(self) -> dict[str, Any]:
        return {
            "image_shape": self.image_shape,
            "angles": self.angles,
            "det_count": self.geometry.bins,
        } | self._arguments

    def estimate_noise(self, data: Tensor, weights: Tensor | None = None) -> float:
        return sinogram_noise(data, weights)

    def estimate_weights(self, data: Tensor) -> Tensor | None:
        return counting_weights(data)

    def normal_spectrum(self, device: torch.device) -> Tensor:
        return torch.from_numpy(self._spectrum).to(device)

    @cached_property
    def _spectrum(self) -> np.ndarray:
        """The spectrum of AᴴA's response to a point in the middle, tapered so that it stays positive."""
        height, width = self.image_shape
        small = min(height, _AROUND_POINT + height % 2), min(width, _AROUND_POINT + width % 2)
        point = torch.zeros(small)  # Its projection is the same from a small image with the same middle.
        point[small[0] // 2, small[1] // 2] = 1
        projection = RayTransform(replace(self.geometry, image_shape=small), self.backend, {})(point)
        rows, columns = (1 - (torch.arange(n) - n // 2).abs() / (n // 2 + 1) for n in (height, width))
        response = self.adjoint(projection) * rows[:, None] * columns
        return torch.fft.fft2(torch.fft.ifftshift(response)).real.clamp(min=0).numpy()

    @cached_property
    def _ray_weights(self) -> np.ndarray:
        return ray_weights(self.geometry) / (self.geometry.spacing * self.geometry.pixel_size)

    def _map(self, method: str, wide: Geometry | None = None) -> Map:
        """Return a back end's `method` as a function of arrays with any leading axes. `wide` is FBP's detector."""

        def apply(array: Tensor) -> Tensor:
            key = (wide is None, array.device, array.dtype)
            if key not in self._backends:
                self._backends[key] = make_backend(self.backend, wide or self.geometry, *key[1:])
            result = getattr(self._backends[key], method)(array.reshape(-1, *array.shape[-2:]))
            # Detached, because autograd forbids changing a custom function's view in place.
            return result.reshape(*array.shape[:-2], *result.shape[-2:]).detach()

        return apply

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_backends": {}}

    def extra_repr(self) -> str:
        return f"image_shape={self.image_shape}, views={len(self.angles)}, det_count={self.geometry.bins}"


def parallel_geometry(
    image_shape: int | Sequence[int],
    angles: Angles,
    det_count: int | None,
    det_spacing: float,
    pixel_size: float,
    center: float | None,
) -> Geometry:
    """Check the arguments that parallel and fan beams share, and return them as a parallel `Geometry`."""
    sides = np.array([image_shape] * 2 if np.ndim(image_shape) == 0 else image_shape)
    if sides.shape != (2,) or (sides < 1).any() or (sides % 1).any():
        raise InputError(f"image_shape is {image_shape}; give (H, W) in whole pixels")
    radians = np.array(angles.tolist() if isinstance(angles, Tensor) else angles, np.float64)
    if radians.ndim != 1 or not radians.size or not np.isfinite(radians).all():
        raise InputError("angles must be a list of at least one finite number, in radians")
    if np.abs(radians).max() > 8 * np.pi:
        warnings.warn(
            f"angles reach {np.abs(radians).max():.0f}, which looks like degrees; give radians, modulo 2 pi",
            stacklevel=3,
        )
    for name, value in (("det_count", det_count), ("det_spacing", det_spacing), ("pixel_size", pixel_size)):
        require_positive(name, value)
    spacing = float(det_spacing / pixel_size)
    if not 1e-2 <= spacing <= 1e2:
        raise InputError(
            f"bins are {spacing:g} pixels wide; give det_spacing and pixel_size in the same unit"
        )
    bins = int(det_count or sides.max())
    center = (bins - 1) / 2 if center is None else float(center)
    if not abs(center) < 1e6:
        raise InputError(f"center is {center}; give the detector column of the rotation axis")
    return Geometry((int(sides[0]), int(sides[1])), radians, bins, spacing, center, float(pixel_size))


def hold_out_views(beam: Any, data: Tensor, weights: Tensor | None) -> tuple[Samples, Samples] | None:
    """Split a beam with `angles` and `with_angles` into kept and held-out views, or return `None` if too few.

    Whole views are held out, because a single ray is too easy to predict from its neighbours.
    """
    if len(data) < _LEAST_VIEWS_TO_HOLD_OUT:
        return None
    ranks = np.argsort(np.argsort(beam.angles))
    chosen = ranks % max(_HOLD_OUT_EVERY, len(ranks) // _MOST_HELD_VIEWS) == _HOLD_OUT_EVERY // 2
    kept, held = (
        Samples(
            beam.with_angles(beam.angles[views]), data[views], None if weights is None else weights[views]
        )
        for views in map(np.flatnonzero, (~chosen, chosen))
    )
    return kept, held


def _join_views(measured: Tensor, missing: Tensor) -> Tensor:
    return torch.cat([measured, missing])


def real_array(array: Tensor, what: str, shape: tuple[int, ...]) -> Tensor:
    """Check an array's trailing shape and that it is real. Returns it as float32, unless it is float64."""
    array = torch.as_tensor(array)
    require_trailing_shape(what, array, shape)
    if array.is_complex():
        raise InputError(f"the {what} is complex; transform its real and imaginary parts separately")
    return array if array.dtype == torch.float64 else array.float()
