"""Cone-beam CT with a circular orbit and a flat detector."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError, require_positive
from lightning_recon.physics.ct.autograd import LinearMap
from lightning_recon.physics.ct.cone.data_spectrum import data_spectrum
from lightning_recon.physics.ct.cone.geometry import ConeGeometry, clipped
from lightning_recon.physics.ct.cone.projector import ConeProjector
from lightning_recon.physics.ct.cone.tilt import TiltedDetector
from lightning_recon.physics.ct.fan import FanBeam
from lightning_recon.physics.ct.fbp import require_filter
from lightning_recon.physics.ct.noise_level import counting_weights, sinogram_noise, some_rows
from lightning_recon.physics.ct.transform import FIRST_IMAGE_CUTOFF, Angles, hold_out_views, real_array
from lightning_recon.physics.linear_algebra import Map
from lightning_recon.physics.operator import Operator, Samples

_FARTHEST_INDEX = 1e6
_MEAN_SQUARED_HAT = 2 / 3
"""The sum of the squared weights of linear interpolation, on average."""


class ConeBeam(Operator):
    """Line integrals `(..., views, rows, bins)` of volumes `(..., D, H, W)`, differentiable to any order.

    The plane of the source's orbit is a `FanBeam`, and slice 0 lies towards detector row 0.

    Args:
        volume_shape: (D, H, W), with the rotation axis through the middle of each slice.
        angles: radians, in any order and spacing.
        det_shape: (rows, bins).
        src_dist: from the axis to the source, in the unit of `voxel_size`.
        det_dist: from the axis to the detector.
        det_spacing: the side of a pixel on the detector.
        voxel_size: the side of a voxel. Line integrals are in its unit.
        center: the detector column of the axis, at `center_row`; by default the middle.
        center_row: the detector row of the orbit's plane, at `center`; by default the middle.
        center_slice: the slice in the orbit's plane, which may lie outside the volume; by default the middle.
        tilt: radians by which the detector is turned in its plane. The axis passes row i at the column
            `center + (i - center_row) * tan(tilt)`.
        backend: as for `ParallelBeam`, but for torch-radon.

    Attributes:
        fan: the `FanBeam` of the orbit's plane.
    """

    modality = "ct"
    complex_valued = False

    def __init__(
        self,
        volume_shape: int | Sequence[int],
        angles: Angles,
        det_shape: int | Sequence[int],
        src_dist: float,
        det_dist: float,
        det_spacing: float = 1.0,
        voxel_size: float = 1.0,
        *,
        center: float | None = None,
        center_row: float | None = None,
        center_slice: float | None = None,
        tilt: float = 0.0,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        slices, *plane = self.image_shape = _shape("volume_shape", volume_shape, ("D", "H", "W"))
        rows, bins = _shape("det_shape", det_shape, ("rows", "bins"))
        _require_source_outside(plane, src_dist, voxel_size)
        if not 0 <= det_dist < math.inf:
            raise InputError(
                f"det_dist is {det_dist}; give the distance from the axis to the detector, 0 or more"
            )
        if not abs(tilt) <= math.pi / 4:
            raise InputError(
                f"tilt is {tilt}; give radians within pi/4, and transpose pictures that lie on their side"
            )
        if backend == "torch-radon":
            raise InputError('torch-radon does not serve a cone beam; use backend="auto"')
        self.fan = FanBeam(
            plane, angles, bins, src_dist, det_dist, det_spacing, voxel_size, center, backend=backend
        )
        fan = self.fan.geometry
        center_slice, center_row = (
            _index("center_slice", center_slice, slices),
            _index("center_row", center_row, rows),
        )
        self.geometry = ConeGeometry(fan, slices, center_slice, rows, center_row, fan.spacing)
        self.data_shape, self.backend = self.geometry.data_shape, backend
        self._detector = TiltedDetector.of(self.geometry, float(tilt))
        self._projector = ConeProjector(self._detector, backend)
        self._lengths = {
            "src_dist": float(src_dist),
            "det_dist": float(det_dist),
            "det_spacing": float(det_spacing),
            "voxel_size": float(voxel_size),
        }

    @property
    def angles(self) -> np.ndarray:
        return self.fan.angles

    def forward(self, image: Tensor) -> Tensor:
        volume = real_array(image, "volume", self.image_shape)
        return self._linear(volume, self._projector.project, self._projector.backproject)

    def adjoint(self, data: Tensor) -> Tensor:
        data = real_array(data, "stack of projections", self.data_shape)
        return self._linear(data, self._projector.backproject, self._projector.project)

    def fbp(self, projections: Tensor, filter: str = "ramp", cutoff: float = 1.0) -> Tensor:
        """Return the FDK reconstruction, with the fan's weights for short scans and an offset detector.

        Args:
            filter: ramp, shepp-logan, cosine, hamming or hann.
            cutoff: the highest frequency kept along the rows, as a share of the detector's Nyquist frequency.
        """
        require_filter(filter, cutoff)
        projections = real_array(projections, "stack of projections", self.data_shape)
        maps = (self._projector.fdk, self._projector.fdk_transpose)
        return self._linear(projections, *(partial(one, name=filter, cutoff=cutoff) for one in maps))

    def fbp_by_views(
        self, read: Callable[[slice], Tensor], filter: str = "ramp", cutoff: float = 1.0
    ) -> Tensor:
        """Return `fbp` of projections that need not fit in memory, as `read` gives a few views at a time."""
        require_filter(filter, cutoff)
        return self._projector.fdk_by_views(read, read(slice(1)), filter, cutoff)

    def _linear(self, array: Tensor, function: Map, transpose: Map) -> Tensor:
        return LinearMap.apply(array, partial(_each, function), partial(_each, transpose))

    # The same scanner, for other data or another grid

    def with_angles(self, angles: Angles) -> "ConeBeam":
        """Return the same scanner at other angles."""
        return self.changed(angles=angles)

    def changed(self, **arguments: Any) -> "ConeBeam":
        """Return the operator with these of its arguments replaced. The three centres stay unless given."""
        merged: dict[str, Any] = self.arguments() | {"backend": self.backend} | arguments
        return type(self)(**merged)

    def slab(self, start: int, stop: int) -> tuple["ConeBeam", slice]:
        """Return the operator of slices `start` to `stop`, and the detector rows that are its data.

        `part.fbp(projections[..., rows, :])` is those slices of the whole FDK. Rays in these rows cross other
        slices too, so a slab's data are not its own projections.
        """
        g = self.geometry
        if not 0 <= start < stop <= g.slices:
            raise InputError(f"the volume has no slices {start}:{stop}; give a range within 0:{g.slices}")
        part = self.changed(
            volume_shape=(stop - start, *g.fan.image_shape), center_slice=g.center_slice - start
        )
        reached, margin = clipped(part._detector.upright.rows_reached(), g.rows), self._detector.row_margin
        rows = clipped(range(reached.start - margin, reached.stop + margin), g.rows)
        part = part.changed(det_shape=(len(rows), g.fan.bins), center_row=g.center_row - rows.start)
        return part, slice(rows.start, rows.stop)

    def binned(self, factor: int) -> "ConeBeam":
        """Return the operator with voxels and detector pixels `factor` times as wide.

        Its data are `avg_pool2d(projections, factor)`, which drops leftover rows and bins at the far ends. Its
        volume has the same middle.
        """
        g = self.geometry
        if not 1 <= factor <= min(g.rows, g.fan.bins):
            raise InputError(f"cannot bin {g.rows}x{g.fan.bins} pixels by {factor}; give a smaller factor")
        shape = [max(1, side // factor) for side in self.image_shape]
        return self.changed(
            volume_shape=shape,
            det_shape=(g.rows // factor, g.fan.bins // factor),
            det_spacing=self._lengths["det_spacing"] * factor,
            voxel_size=self._lengths["voxel_size"] * factor,
            center=(g.fan.center + 0.5) / factor - 0.5,
            center_row=(g.center_row + 0.5) / factor - 0.5,
            center_slice=(shape[0] - 1) / 2 + (g.center_slice - (g.slices - 1) / 2) / factor,
        )

    # What methods ask

    def direct(self, data: Tensor) -> Tensor:
        return self.fbp(data)

    def first_image(self, data: Tensor) -> Tensor:
        return self.fbp(data, "hann", FIRST_IMAGE_CUTOFF)

    def unet_input(self, data: Tensor) -> Tensor:
        return self.fbp(data, "hann")

    def normal_spectrum(self, device: torch.device) -> Tensor:
        """Return the 2-D spectrum of the orbit's plane, scaled for the cone. It serves every slice."""
        return self.fan.normal_spectrum(device) * (_MEAN_SQUARED_HAT / self.geometry.row_spacing)

    def data_spectrum(self, device: torch.device) -> Tensor:
        return self._data_spectrum.to(device)

    @cached_property
    def _data_spectrum(self) -> Tensor:
        return data_spectrum(self.fan, self.geometry.row_spacing)

    def estimate_noise(self, data: Tensor, weights: Tensor | None = None) -> float:
        return sinogram_noise(some_rows(data), None if weights is None else some_rows(weights))

    def estimate_weights(self, data: Tensor) -> Tensor | None:
        return counting_weights(data, some_rows(data))

    def suits_direct_inverse(self, noise: float, brightness: float) -> str | None:
        return self.fan.suits_direct_inverse(noise, brightness)

    def hold_out(self, data: Tensor, weights: Tensor | None) -> tuple[Samples, Samples] | None:
        return hold_out_views(self, data, weights)

    def weigh_as_image(self, residual: Tensor) -> Tensor:
        return self.fan.weigh_as_image(residual)

    def measured_entries(self, device: torch.device) -> None:
        return None

    @property
    def is_complete(self) -> bool:
        """Whether the orbit's plane lacks no wedge. The thin cone of directions that every circle lacks is let pass."""
        return self.fan.is_complete

    def lacks_wedge(self) -> bool:
        return self.fan.lacks_wedge()

    def describe(self) -> dict[str, Any]:
        g = self.geometry
        opening = np.ptp(np.arctan(g.fan.curvature * g.heights))
        return self.fan.describe() | {"cone": f"{math.degrees(opening):.3g} degrees over {g.rows} rows"}

    def arguments(self) -> dict[str, Any]:
        g = self.geometry
        return {
            "volume_shape": self.image_shape,
            "angles": self.angles,
            "det_shape": self.data_shape[1:],
            **self._lengths,
            "center": g.fan.center,
            "center_row": g.center_row,
            "center_slice": g.center_slice,
            "tilt": self._detector.tilt,
        }

    def extra_repr(self) -> str:
        return f"volume_shape={self.image_shape}, views={len(self.angles)}, det_shape={self.data_shape[1:]}"


def _each(function: Map, arrays: Tensor) -> Tensor:
    """Apply a map of 3-D arrays over any leading axes."""
    results = [function(one) for one in arrays.reshape(-1, *arrays.shape[-3:])]
    if not results:
        results = [function(arrays.new_zeros(arrays.shape[-3:]))]
        return arrays.new_zeros(*arrays.shape[:-3], *results[0].shape)
    joined = results[0] if len(results) == 1 else torch.stack(results)
    # Detached, because autograd forbids changing a custom function's view in place.
    return joined.reshape(*arrays.shape[:-3], *joined.shape[-3:]).detach()


def _shape(name: str, given: int | Sequence[int], axes: tuple[str, ...]) -> tuple[int, ...]:
    sides = np.array([given] * len(axes) if np.ndim(given) == 0 else given)
    if sides.shape != (len(axes),) or (sides < 1).any() or (sides % 1).any():
        raise InputError(f"{name} is {given}; give ({', '.join(axes)}) in whole numbers")
    return tuple(int(side) for side in sides)


def _index(name: str, given: float | None, size: int) -> float:
    """Return the given index of the orbit's plane along an axis of this size, or by default the middle."""
    if given is not None and not abs(given) < _FARTHEST_INDEX:
        raise InputError(f"{name} is {given}; give the index at which the plane of the source's orbit lies")
    return (size - 1) / 2 if given is None else float(given)


def _require_source_outside(plane: Sequence[int], src_dist: float, voxel_size: float) -> None:
    require_positive("voxel_size", voxel_size)
    least = (math.hypot(*plane) / 2 + 2) * voxel_size
    if not least <= src_dist < math.inf:
        raise InputError(
            f"a source {src_dist:g} from the axis lies inside the volume, whose corners reach {least:.4g}; "
            "give the distances in the unit of the pixel's size, or a smaller volume"
        )
