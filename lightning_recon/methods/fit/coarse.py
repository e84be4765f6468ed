"""Whether any image at all explains a sinogram in a geometry: least squares on a coarse copy.

The answer does not depend on the method that made the result. The fit has no prior, so what it leaves is what
breaks the consistency conditions of the ray transform.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lightning_recon.physics.ct.coarsening import blur_matrix
from lightning_recon.physics.ct.geometry import Geometry
from lightning_recon.physics.ct.noise_level import sinogram_noise
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.physics.linear_algebra import conjugate_gradient, norm

_BINS, _MOST_VIEWS, _STEPS = 48, 96, 20
"""With these a fit takes milliseconds, and leaves about 0.2% of consistent data."""
_THOROUGH_STEPS = 100
"""A narrow arc converges slowly, and what few steps leave of it would pass for inconsistency."""
_NOISE_MARGIN = 2.0
"""Noise that is correlated along the detector survives the blur better than its estimate says."""
_AIR = 0.1
"""An end of the detector sees the object if it reads more than this share of the peak in many views."""
_DEEP = 0.3
"""The same share for an object that overhangs so far that the image gets a bright rim."""
_WIDE_OBJECT = 2.0
"""How many times wider than the detector's field an object that overhangs it may be."""


@dataclass(frozen=True, eq=False)
class CoarseSinogram:
    """A blurred sinogram of few bins and views, with a peak of 1, on the CPU.

    Attributes:
        geometry: in coarse bins, which are also the coarse pixels.
        step: the scan's bins in one coarse bin.
        blur: `(bins, coarse bins)`, the matrix that made `data` from the scan's `views` over `peak`.
        noise: standard deviation of a coarse sample.
    """

    data: Tensor
    root_weights: Tensor
    geometry: Geometry
    step: float
    views: np.ndarray
    blur: Tensor
    peak: float
    noise: float
    steps: int = _STEPS

    @classmethod
    def of(cls, data: Tensor, weights: Tensor | None, geometry: Geometry) -> "CoarseSinogram":
        count, bins = min(len(data), _MOST_VIEWS), min(geometry.bins, _BINS)
        views, step = np.linspace(0, len(data) - 1, count).round().astype(int), geometry.bins / bins
        blur = blur_matrix(torch.arange(geometry.bins), step, bins)
        peak = float(data.abs().max()) or 1.0
        data, weights = data[views].cpu() / peak, None if weights is None else weights[views].cpu()
        variances = torch.ones_like(data) if weights is None else 1 / weights.clamp(min=1e-8)
        pixel = step * geometry.spacing
        coarse = Geometry(
            (bins, bins),
            geometry.angles[views],
            bins,
            1.0,
            (geometry.center + 0.5) / step - 0.5,
            1.0,
            geometry.curvature * pixel,
            geometry.shift / pixel,
        )
        noise = sinogram_noise(data, weights) * float(blur[:, bins // 2].norm())
        return cls(data @ blur, (variances @ blur).rsqrt(), coarse, step, views, blur, peak, noise)

    def changed(self, **geometry: object) -> "CoarseSinogram":
        """Return the same data in another geometry."""
        return replace(self, geometry=replace(self.geometry, **geometry))  # type: ignore[arg-type]

    @cached_property
    def thorough(self) -> "CoarseSinogram":
        """The same, fitted with many more steps."""
        return replace(self, steps=_THOROUGH_STEPS)

    @property
    def column(self) -> float:
        """The axis's column on the scan's own detector."""
        return (self.geometry.center + 0.5) * self.step - 0.5

    @cached_property
    def overhangs(self) -> tuple[bool, bool]:
        """For each end of the detector, whether the object reaches beyond it."""
        left, right = self.data[:, [0, -1]].abs().quantile(0.75, dim=0) > _AIR * self.data.abs().max()
        return bool(left), bool(right)

    @property
    def field_radius(self) -> float:
        """Of the disc that the detector's far end sweeps, in coarse pixels."""
        return max(self.geometry.center, self.geometry.bins - 1 - self.geometry.center) + 0.5

    @property
    def is_truncated(self) -> bool:
        """Whether the object is wider than that disc."""
        offset = self.geometry.center / self.geometry.bins - 0.5
        return any(self.overhangs) if abs(offset) < 0.1 else self.overhangs[offset < 0]

    @property
    def is_deeply_truncated(self) -> bool:
        """Whether it is so in most views, and by much."""
        ends = self.data[:, [0, -1]].median(dim=0).values
        return self.is_truncated and bool(ends.max() > _DEEP * self.data.max())

    @property
    def _support_radius(self) -> float:
        return self.field_radius * (_WIDE_OBJECT if self.is_truncated else 1) + 2

    @cached_property
    def _operator(self) -> RayTransform:
        radius = self._support_radius
        if self.geometry.curvature:  # The source stays outside the grid's corners.
            radius = max(1, min(radius, 0.68 / self.geometry.curvature - 1))
        side = 2 * math.ceil(radius)
        return RayTransform(replace(self.geometry, image_shape=(side, side)), "auto", {})

    def leftover(self, data: Tensor, hole: tuple[float, float] = (0, 0)) -> Tensor:
        """Return the weighted part of coarse `data` that no image explains that is zero in a central (H, W) hole."""
        operator, roots = self._operator, self.root_weights
        side = operator.image_shape[0]
        place = (torch.arange(side) - (side - 1) / 2).abs()
        support = (place[:, None] >= hole[0] / 2) | (place >= hole[1] / 2)
        support &= torch.hypot(place[:, None], place) <= self._support_radius
        image, _ = conjugate_gradient(
            lambda x: support * operator.adjoint(roots**2 * operator(x)),
            support * operator.adjoint(roots**2 * data),
            self.steps,
        )
        return roots * (data - operator(image))

    @cached_property
    def residual(self) -> Tensor:
        return self.leftover(self.data)

    @cached_property
    def signal(self) -> float:
        return norm(self.data * self.root_weights) or 1.0

    @property
    def misfit(self) -> float:
        """The residual over the signal, noise included."""
        return norm(self.residual) / self.signal

    @cached_property
    def inconsistency(self) -> float:
        """The residual over the signal, without noise: what persists from view to view, or clearly exceeds it."""
        persistent = float((self.residual[1:] * self.residual[:-1]).sum())
        excess = norm(self.residual) ** 2 - (_NOISE_MARGIN * self.noise) ** 2 * self.residual.numel()
        return math.sqrt(max(persistent, excess, 0)) / self.signal
