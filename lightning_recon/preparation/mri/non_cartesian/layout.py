"""Recognising how a trajectory is stored, and matching its axes to those of the samples."""

import math
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from lightning_recon.errors import InputError

_MOST_AXES = 5
_LEADING = ((), ("time",), ("slice",), ("time", "slice"))


@dataclass(frozen=True, eq=False)
class StoredTrajectory:
    """A trajectory in any usual layout and unit.

    Attributes:
        source: where it comes from, for messages.
        shape: as it is stored.
        readings: each way to read it as `(..., coordinates)`, the likeliest first and with the samples' axis last.
    """

    source: str
    shape: tuple[int, ...]
    readings: list[np.ndarray]

    @classmethod
    def of(cls, values: np.ndarray, source: str) -> "StoredTrajectory":
        """Return the trajectory in an array that has an axis of (y, x) or (y, x, z), or holds x + iy."""
        stored_shape, values = values.shape, values.squeeze()
        require_finite(values, source)
        if np.iscomplexobj(values) and values.imag.any():
            forms = [np.stack([values.imag, values.real], axis=-1)]
        else:
            axes = dict.fromkeys((values.ndim - 1, *range(values.ndim))) if values.ndim > 1 else {}
            forms = [np.moveaxis(values.real, axis, -1) for axis in axes if values.shape[axis] in (2, 3)]
        if not forms or not 1 < forms[0].ndim <= _MOST_AXES or not values.size:
            raise InputError(
                f"the trajectory in {source} has shape {stored_shape}; give (shots, samples, 2), as (y, x)"
            )
        return cls(source, stored_shape, [one for form in forms for one in _orders(form.astype(float))])

    def arranged(self, sizes: dict[str, int]) -> np.ndarray | None:
        """Return `(frames or 1, slices or 1, shots, samples, coordinates)` for samples with these axes, if it fits."""
        for points in self.readings:
            for leading in (names for names in _LEADING if set(names) <= set(sizes)):
                frames, slices = (sizes[name] if name in leading else 1 for name in ("time", "slice"))
                wanted = frames, slices, sizes.get("shot", 1), sizes["sample"]
                apart = tuple(side for side in wanted if side > 1)
                if points.shape[:-1] in (apart, (math.prod(wanted[:-1]), wanted[-1]), (math.prod(wanted),)):
                    return points.reshape(*wanted, -1)
        return None

    def fitted(self, sizes: dict[str, int]) -> np.ndarray:
        """Return the points as `arranged` does, or refuse a trajectory that does not fit these axes."""
        if (points := self.arranged(sizes)) is None:
            raise self.mismatch(tuple(sizes.values()))
        return points

    def mismatch(self, shape: tuple[int, ...]) -> InputError:
        return InputError(
            f"the trajectory in {self.source} has shape {self.shape}, which does not fit samples of shape {shape}; "
            "give one point for each shot and sample, and check --axes"
        )

    @property
    def is_cartesian(self) -> bool:
        """Whether it only lists the places of a grid's rows and columns."""
        points = self.readings[0]
        return points.ndim == 3 and all(
            np.ptp(points[..., part], axis=0).max() == 0 or np.ptp(points[..., part], axis=1).max() == 0
            for part in (0, 1)
        )


def require_finite(values: np.ndarray, source: str) -> None:
    if values.dtype.kind not in "fiuc":
        raise InputError(f"the trajectory in {source} holds {values.dtype}; give numbers")
    if bad := int((~np.isfinite(values)).sum()):
        raise InputError(
            f"the trajectory in {source} holds NaN or infinity in {bad} values; repair them, or remove those shots"
        )


def _orders(points: np.ndarray) -> list[np.ndarray]:
    """Return each order of the axes. The distance from the centre varies most along the samples."""
    radius = np.hypot(points[..., 0], points[..., 1])
    variation = [float(np.ptp(radius, axis=axis).mean()) for axis in range(radius.ndim)]
    orders = sorted(permutations(range(radius.ndim)), key=lambda order: -variation[order[-1]])
    return [points.transpose(*order, radius.ndim) for order in orders]
