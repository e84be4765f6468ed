"""Bare centred k-space, zero where it was not sampled, as a stream of scans."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lightning_recon.errors import InputError
from lightning_recon.io.limits import MOST_COILS, require_holdable
from lightning_recon.io.stack import as_single
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.stream import ScanStream

_ORDER = ("time", "slice", "coil", "y", "x")


def kspace_scans(
    path: Path, shape: tuple[int, ...], read: Callable[[Any], np.ndarray], axes: str | None
) -> ScanStream:
    """`read(index)` gives that part of the array."""
    if axes is None and len(shape) > 2:
        raise InputError(f"{path} has {len(shape)} axes; name them, such as --axes coil,y,x or slice,y,x")
    names = [name.strip() for name in (axes or "y,x").split(",")]
    if (
        len(set(names)) != len(names)
        or len(names) != len(shape)
        or not {"y", "x"} <= set(names) <= set(_ORDER)
    ):
        raise InputError(
            f"--axes {axes} does not fit shape {shape}; name each axis once, from {', '.join(_ORDER)}"
        )
    sizes = dict(zip(names, shape, strict=True))
    leading, inner = ([name for name in names if (name in _ORDER[:2]) == outer] for outer in (True, False))
    if sizes.get("coil", 1) > MOST_COILS:
        raise InputError(
            f"{path} would have {sizes['coil']} coils, above the limit of {MOST_COILS}; check --axes"
        )
    require_holdable(path, tuple(sizes[name] for name in inner))
    leading_shape, coils = tuple(sizes[name] for name in leading), sizes.get("coil", 1) > 1
    time_axis = leading.index("time") if "time" in leading else 0

    def planes() -> Iterator[torch.Tensor]:
        for position in np.ndindex(leading_shape):
            at = dict(zip(leading, position, strict=True))
            part = read(tuple(at.get(name, slice(None)) for name in names))
            ordered = part.transpose([inner.index(name) for name in _ORDER if name in inner])
            yield torch.from_numpy(as_single(path, ordered)).reshape(-1, sizes["y"], sizes["x"])

    anywhere = torch.zeros(sizes["y"], sizes["x"], dtype=torch.bool)
    for plane in planes():
        anywhere |= (plane != 0).any(dim=0)
    shared = CartesianFourier(anywhere)

    def slices() -> Iterator[Scan]:
        for plane in planes():
            own = (plane != 0).any(dim=0)
            # A few measured samples are zero by chance, and an empty slice is zero throughout.
            operator = CartesianFourier(own) if 0 < own.sum() < 0.99 * anywhere.sum() else shared
            data = plane if coils else plane[0]
            yield Scan(data, operator, origin={"file": path.name}, coils=coils, time_axis=time_axis)

    return ScanStream(leading_shape, slices)
