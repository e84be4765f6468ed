"""The verdict on sinograms: first whether they suit the geometry, then whether the image explains them."""

import math
from dataclasses import replace
from functools import cached_property
from typing import cast

import torch
import torch.nn.functional as F

from lightning_recon.methods.fit.coarse import CoarseSinogram
from lightning_recon.methods.fit.ct_geometry import DRIFT, better_geometry
from lightning_recon.methods.fit.residual import NEAR_NOISE, SMALL, Finding, Residual
from lightning_recon.physics.ct.coarsening import measured_bins
from lightning_recon.physics.ct.transform import RayTransform
from lightning_recon.physics.linear_algebra import norm

_SUSPECT, _DOUBTFUL, _INCONSISTENT = 0.006, 0.02, 0.03
"""Inconsistencies from which other geometries are tried, and from which the fit is fair, or poor, if none helps."""
_UNEXPLAINED = 0.06
"""The last limit for stripes, or with no known cause. A usable neutron scan with strong stripes has 2.6%."""
_LEAST_BINS = 16
_ROOM = 1.1
"""A grid this many times as wide as the detector's field has room for an object that overhangs it."""
_SHADOW = 0.15
"""Rays meet the object where they read more than this share of the peak."""
_MOSTLY = 0.5
"""A pattern is named if it holds this share of the residual's energy."""
_SPIKE, _SPIKE_OVER_NOISE = 0.3, 12
"""An outlier stands out from its neighbours by this share of the sinogram's peak, and this many noise levels."""
_WIRE = 0.25
"""What stands out in more than this share of the views is a thin, dense part of the object."""
_AIR_LEVEL, _AIR_SPREAD, _MOST_TRANSMISSION = 0.85, 0.25, 2
"""Before the logarithm, air reads this share of the peak, and varies by less than that share of the contrast."""
_STRIPED = 0.15
"""Share of the residual's energy in narrow stripes from which they are named. Noise has one over the views."""


class SinogramCheck:
    """The checks of one slice, on the measured bins alone if preparation continued the views beyond them."""

    def __init__(self, residual: Residual) -> None:
        self.residual, weights = residual, residual.scan.weights
        whole = cast(RayTransform, residual.scan.operator).geometry
        self.bins = measured_bins(weights, whole.bins)
        start, stop = self.bins.start, self.bins.stop
        self.is_extended = stop - start < whole.bins
        self.geometry = replace(whole, bins=stop - start, center=whole.center - start)
        self.data = residual.data[:, self.bins]
        self.weights = None if residual.weights is None else residual.weights[:, self.bins]
        self.coarse = CoarseSinogram.of(self.data, self.weights, self.geometry)

    @staticmethod
    def applies(residual: Residual) -> bool:
        """Whether the sinogram is large enough to show consistency."""
        return residual.data.shape[1] >= _LEAST_BINS and len(residual.data) > 2

    def judge_data(self) -> Finding | None:
        """Return what is wrong with the data in this geometry, whatever the method, or `None`."""
        if self._is_transmission():
            flag = "transmission" if self.coarse.peak < _MOST_TRANSMISSION else "counts"
            return Finding(
                "poor",
                "holds",
                f"air reads higher than the object, unlike in line integrals; try --holds {flag}.",
            )
        if outliers := self._count_outliers():
            return Finding(
                "poor",
                "outliers",
                f"{outliers} isolated readings are far off their neighbours, and draw lines across the image; "
                "leave out --skip zingers if you gave it, or repair them in the input.",
            )
        if self.coarse.inconsistency < _SUSPECT or (amount := self.coarse.thorough.inconsistency) < _SUSPECT:
            return None
        lead = f"no image explains {amount:.1%} of the signal in this geometry"
        if found := better_geometry(self.coarse, self.data, self.geometry):
            return Finding("poor", found[1], f"{lead}: {found[2]}.")
        # Detail as fine as a bin, such as a thin wire, is aliased, and so inconsistent in any geometry.
        finest = norm(self.data.diff(2)) / 4 / norm(self.data)
        if amount < max(_DOUBTFUL, finest / 2):
            return None
        cause, advice = self._pattern()
        if cause == "geometry" and amount <= _UNEXPLAINED:
            return Finding(
                "fair",
                "model",
                f"{lead}, and none that was tried fits better; an uneven beam or scatter can leave that much.",
            )
        limit = _UNEXPLAINED if cause == "stripes" else _INCONSISTENT
        return Finding("poor" if amount > limit else "fair", cause, f"{lead}: {advice}.")

    def judge_image(self) -> Finding:
        """Return whether the image explains the data, allowing for parts of the object that lie outside it."""
        finding = self.residual.judge_image()
        if self._ignores_truncation():
            return self._too_narrow("truncation", "detector")
        if finding.level != "poor" and self.residual.share > SMALL and self._is_striped():
            return Finding(
                "fair",
                "stripes",
                f"the residual, {self.residual.share:.1%} of the signal, has stripes, which become rings; try --rings.",
            )
        if finding.level == "good":
            return finding
        if not self.is_extended and self._object_width > min(self.geometry.image_shape):
            pixel = self.coarse.step * self.geometry.spacing
            height, width = (side / pixel - 2 for side in self.geometry.image_shape)
            blurred = (
                self.residual.values[self.coarse.views, self.bins].cpu() / self.coarse.peak @ self.coarse.blur
            )
            left = norm(self.coarse.leftover(blurred, (height, width))) / self.coarse.signal
            if left > 2 * max(_DOUBTFUL, self.coarse.misfit):
                if self.residual.is_like_direct():
                    return replace(finding, level="fair")
                return self._too_narrow("size", "image")
            return Finding("good", "", "the image explains the measurements but for what lies outside it.")
        return finding

    def _ignores_truncation(self) -> bool:
        """Whether the object overhangs the detector, and the grid has no room for the part that does."""
        field = 2 * self.coarse.field_radius * self.coarse.step * self.geometry.spacing
        return (
            self.coarse.is_deeply_truncated
            and not self.is_extended
            and min(self.geometry.image_shape) < _ROOM * field
            and self.residual.share > max(_DOUBTFUL, NEAR_NOISE * self.residual.noise_share)
        )

    def _too_narrow(self, cause: str, part: str) -> Finding:
        size = math.ceil(self._object_width * _ROOM)
        return Finding(
            "poor",
            cause,
            f"the object is wider than the {part}, which distorts the image; try --size {size}.",
        )

    @cached_property
    def _object_width(self) -> int:
        """In the image's pixels: twice the furthest distance from the axis at which rays meet the object."""
        coarse = self.coarse
        seen = (coarse.data.abs() * coarse.root_weights).amax(dim=0) > _SHADOW * coarse.data.abs().max()
        reach = abs(coarse.geometry.lines()[1][seen.numpy()]).max(initial=0) * (
            2 if coarse.is_truncated else 1
        )
        return math.ceil(2 * reach * coarse.step * self.geometry.spacing)

    def _is_transmission(self) -> bool:
        """Whether both ends of the detector read an even, highest value, and the logarithm is consistent."""
        data = self.coarse.data
        ends = data[:, [0, -1]]
        air = float(ends.median())
        if (
            data.min() <= 0
            or air < _AIR_LEVEL * data.max()
            or ends.std() > _AIR_SPREAD * (air - float(data.min()))
        ):
            return False
        logarithm = replace(self.coarse, data=-(data / air).log())
        return not all(logarithm.overhangs)

    def _count_outliers(self) -> int:
        """Count readings that stand out along the detector and the views. A thin wire does so in every view."""
        data, weights = self.data, self.weights
        least = max(
            _SPIKE * self.coarse.peak * float(self.coarse.data.abs().max()),
            _SPIKE_OVER_NOISE * self.residual.noise_share * self.residual.signal,
        )

        def standing_out(values: torch.Tensor, reach: int) -> torch.Tensor:
            padded = F.pad(values, (reach, reach), mode="reflect")
            before, after = padded[:, : -2 * reach], padded[:, 2 * reach :]
            height = torch.maximum(
                values - torch.maximum(before, after), torch.minimum(before, after) - values
            )
            return height.clamp(min=0)

        trust = 1 if weights is None else weights.sqrt()
        across = standing_out(data, 2) * trust
        if not (across > least).any() or (across > least / 2).any(dim=1).float().mean() > _WIRE:
            return 0
        return int(((across > least) & (least < standing_out(data.T, 1).T)).sum())

    def _is_striped(self) -> bool:
        values = self.residual.values[:, self.bins]
        profile = values.mean(dim=0)
        narrow = profile - F.avg_pool1d(profile[None], 9, 1, 4, count_include_pad=False)[0]
        return (norm(narrow) / norm(values)) ** 2 * len(values) > _STRIPED + 3 / len(values)

    def _pattern(self) -> tuple[str, str]:
        """Return the cause and the advice that the shape of the coarse residual suggests."""
        left, data = self.coarse.thorough.residual, self.coarse.data

        def share_along(shapes: torch.Tensor) -> float:
            """Of the residual's energy, what a multiple of each view's shape takes away."""
            amounts = (left * shapes).sum(dim=1).square() / shapes.square().sum(dim=1).clamp(min=1e-20)
            return float(amounts.sum()) / norm(left) ** 2

        if len(left) * (norm(left.mean(dim=0)) / norm(left)) ** 2 > _MOSTLY or self._is_striped():
            return "stripes", "the residual lies in stripes; try --rings"
        if share_along(torch.ones_like(data)) > _MOSTLY:
            return "drift", DRIFT
        if share_along(torch.gradient(data, dim=1)[0]) > _MOSTLY / 2:
            return (
                "motion",
                "views are shifted against each other, as when the sample moves; align them, and check --angles",
            )
        return (
            "geometry",
            "the sample may have moved; if not, check --angles, --center, --fan or --cone, --holds and --axes",
        )
