"""K-space on its way to becoming scans: the value that the later MRI steps pass on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.lazy import LazyArray
from lightning_recon.io.limits import MOST_COILS, require_holdable
from lightning_recon.io.stack import as_single
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.scan import Frame, Scan
from lightning_recon.preparation.hints import Hints

KSpaceSlice = tuple[Tensor, Tensor]
"""One slice's complex `(coils, H, W)` samples, and the `(H, W)` flags of those that count as measured."""
Position = dict[str, int]
"""A slice's index along the axes "time" and "slice" of its file, by name."""
SliceReader = Callable[[Position], Tensor]
"""Returns complex `(coils, H, W)` samples."""


@dataclass(frozen=True, eq=False)
class KSpace:
    """Cartesian k-space, read a slice at a time.

    Attributes:
        sizes: of the file's axes "time" and "slice", as far as it has them and in its order.
        selected: the file's numbers of the slices that are wanted.
        read: returns any slice of the file.
        typical: the slice that steps base their guesses on. It does not depend on `selected`, so neither do they.
        typical_position: where that slice is.
        calibration: returns a slice's calibration scan, in the slice's shape.
        coil_noise: the `(coils, coils)` covariance of the noise, if it is known.
        kept_coils: the file's numbers of the coils, if some are left out.
    """

    acquisition: Acquisition
    sizes: dict[str, int]
    selected: range
    read: Callable[[Position], KSpaceSlice]
    typical: KSpaceSlice
    typical_position: Position
    calibration: SliceReader | None = None
    coil_noise: Tensor | None = None
    kept_coils: list[int] | None = None

    @property
    def leading_shape(self) -> tuple[int, ...]:
        return tuple(len(self.selected) if name == "slice" else size for name, size in self.sizes.items())

    def positions(self) -> Iterator[Position]:
        """Yield the position of each wanted slice."""
        return positions(self.sizes, self.selected)

    def changed(self, change: Callable[[Tensor, Tensor, Position], KSpaceSlice]) -> "KSpace":
        """Return k-space in which `change(samples, measured, position)` is applied to every slice."""
        return replace(
            self,
            read=lambda position: change(*self.read(position), position),
            typical=change(*self.typical, self.typical_position),
        )

    def with_calibration_changed(self, change: Callable[[Tensor], Tensor]) -> "KSpace":
        """Return k-space in which `change` is applied to every slice's calibration scan, if there is one."""
        read = self.calibration
        return self if read is None else replace(self, calibration=lambda position: change(read(position)))

    def scan(
        self,
        samples: Tensor,
        operator: Operator,
        frame: Frame,
        origin: dict[str, Any],
        calibration: Tensor | None = None,
    ) -> Scan:
        """Return the scan of one slice's `(coils, H, W)` samples. A single coil loses its axis."""
        coils = len(samples) > 1
        return Scan(
            samples if coils else samples[0],
            operator,
            frame=frame,
            origin=origin,
            coils=coils,
            time_axis=list(self.sizes).index("time") if "time" in self.sizes else 0,
            calibration=calibration,
            coil_noise=self.coil_noise if coils else None,
        )


def positions(sizes: dict[str, int], selected: range | None = None) -> Iterator[Position]:
    """Yield every position along leading axes of these sizes, or only those in the `selected` slices."""
    numbers = [selected if name == "slice" and selected else range(size) for name, size in sizes.items()]
    return (dict(zip(sizes, place, strict=True)) for place in product(*numbers))


def axis_sizes(acquisition: Acquisition) -> dict[str, int]:
    """Return the length of each axis by its name, in the array's order."""
    assert acquisition.axes is not None, "name_axes comes first"
    return dict(zip(acquisition.axes, acquisition.data.shape, strict=True))


def leading_sizes(acquisition: Acquisition) -> dict[str, int]:
    return {name: size for name, size in axis_sizes(acquisition).items() if name in ("time", "slice")}


def slice_reader(acquisition: Acquisition, data: LazyArray, finite: bool = True) -> SliceReader:
    """Return a reader of `data`, which has the acquisition's axes. With `finite`, NaN is refused; else it is 0."""
    sizes, leading = axis_sizes(acquisition), leading_sizes(acquisition)
    inner = [name for name in ("coil", "y", "x") if name in sizes]
    require_holdable(acquisition.path, tuple(sizes[name] for name in inner))
    ordered = data.transposed([list(sizes).index(name) for name in (*leading, *inner)])

    def read(position: Position) -> Tensor:
        values = as_single(acquisition.path, ordered[tuple(position[name] for name in leading)], finite)
        if not finite:
            values[~np.isfinite(values)] = 0
        return torch.from_numpy(values).to(torch.complex64).reshape(-1, sizes["y"], sizes["x"])

    return read


def typical_slice(acquisition: Acquisition) -> tuple[Position, Tensor]:
    """Return the position and samples of the middle slice or, if that is empty, of the first that is not."""
    read, sizes = slice_reader(acquisition, acquisition.data, finite=False), leading_sizes(acquisition)
    middle = {name: size // 2 for name, size in sizes.items()}
    if (samples := read(middle)).any():
        return middle, samples
    return next(((at, other) for at in positions(sizes) if (other := read(at)).any()), (middle, samples))


def split_into_slices(acquisition: Acquisition, hints: Hints) -> KSpace:
    """Return the slices of an acquisition whose axes are named. Every sample counts as measured so far."""
    sizes = axis_sizes(acquisition)
    if sizes.get("coil", 1) > MOST_COILS:
        raise InputError(
            f"{acquisition.path} would have {sizes['coil']} coils, above the limit of {MOST_COILS}; check --axes"
        )
    selected, read = hints.selected(sizes.get("slice", 1)), slice_reader(acquisition, acquisition.data)
    everywhere = torch.ones(sizes["y"], sizes["x"], dtype=torch.bool)
    position, samples = typical_slice(acquisition)
    calibration, noise = acquisition.calibration, acquisition.coil_noise
    return KSpace(
        acquisition,
        leading_sizes(acquisition),
        selected,
        lambda at: (read(at), everywhere),
        (samples, everywhere),
        position,
        calibration=None if calibration is None else slice_reader(acquisition, calibration),
        coil_noise=None if noise is None or len(noise) != len(samples) else torch.as_tensor(noise),
    )
