"""Opening measurements in any format."""

from pathlib import Path

import numpy as np
import torch

from lightning_recon.errors import InputError
from lightning_recon.io import hdf5
from lightning_recon.io.angles import parse_angles
from lightning_recon.io.arrays import NumpyStack
from lightning_recon.io.fastmri import FastMriFile
from lightning_recon.io.images import HDF5, NUMPY
from lightning_recon.io.stack import extension, require_plausible
from lightning_recon.physics.ct.axis import find_center
from lightning_recon.physics.ct.fan import FanBeam
from lightning_recon.physics.ct.parallel import ParallelBeam
from lightning_recon.physics.ct.transform import Angles, RayTransform
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.scan import Scan


def load(
    path: str | Path,
    *,
    angles: str | Angles | None = None,
    size: int | tuple[int, int] | None = None,
    center: float | str | None = None,
    fan: tuple[float, float] | None = None,
    axes: str | None = None,
    key: str | None = None,
) -> Scan:
    """Read a scan file, a fastMRI file, or a bare array: a real sinogram or complex centred k-space.

    The keywords describe bare arrays. Lengths are in pixels, and a bin is one pixel wide.

    Args:
        angles: radians; or text, as on the command line: "START:STOP" or a file, both in degrees.
        size: the image's side or (H, W); by default the bin count.
        center: the detector column of the rotation axis, or "auto".
        fan: distances from the axis to the source and to the detector.
        axes: the names of k-space's axes where it has more than two, such as "slice,y,x".
        key: which array of a file that holds several.
    """
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    geometry: dict[str, object] = {"angles": angles, "size": size, "center": center, "fan": fan}
    if extension(path) in HDF5:
        _refuse(geometry | {"axes": axes, "key": key}, f"{path} describes its own geometry")
        kind = hdf5.hdf5_format(path)
        if kind == hdf5.SCAN:
            return hdf5.read_scan(path)
        if kind == hdf5.FASTMRI:
            return FastMriFile(path).scan()
    elif extension(path) in NUMPY:
        data = torch.from_numpy(NumpyStack(path, key).read())
        if data.is_complex():
            _refuse(geometry, f"{path} is complex, so it is k-space")
            return _kspace(path, data, axes)
        _refuse({"axes": axes}, f"{path} is real, so it is a sinogram")
        return _sinogram(path, data, angles, size, center, fan)
    raise InputError(
        f"{path} holds no measurements in a known format; give a scan file, fastMRI, .npy or .npz, "
        "or run `simulate` on images first"
    )


def _refuse(options: dict[str, object], reason: str) -> None:
    if given := [f"--{name}" for name, value in options.items() if value is not None]:
        raise InputError(f"{reason}; leave out {' and '.join(given)}")


def _sinogram(
    path: Path,
    data: torch.Tensor,
    angles: str | Angles | None,
    size: int | tuple[int, int] | None,
    center: float | str | None,
    fan: tuple[float, float] | None,
) -> Scan:
    if data.ndim > 3 or min(data.shape[-2:]) < 2:
        raise InputError(f"{path} has shape {tuple(data.shape)}; give (views, bins) or (slices, views, bins)")
    if angles is None:
        raise InputError(f"{path} is a bare sinogram; give its angles in degrees, such as --angles 0:180")
    views, bins = data.shape[-2:]
    radians = parse_angles(angles, views) if isinstance(angles, str) else angles
    if len(radians) != views:
        remedy = "give one angle a view"
        if len(radians) in data.shape:
            remedy = "the count matches another axis, so transpose the array to (..., views, bins)"
        raise InputError(f"there are {len(radians)} angles, but {path} has {views} views; {remedy}")
    shape = bins if size is None else size
    require_plausible(Path("--size"), tuple(np.broadcast_to(shape, 2).tolist()))

    def beam(column: float | None) -> RayTransform:
        if fan is None:
            return ParallelBeam(shape, radians, bins, center=column)
        return FanBeam(shape, radians, bins, *fan, center=column)

    if isinstance(center, str):
        if center != "auto":
            raise InputError(f"center is {center!r}; give a detector column or auto")
        center = find_center(data, beam(None).geometry)
    if center is not None and not 0 <= center <= bins - 1:
        raise InputError(f"center is {center:g}, off the detector; give a column from 0 to {bins - 1}")
    return Scan(data, beam(center), origin={"file": path.name})


def _kspace(path: Path, data: torch.Tensor, axes: str | None) -> Scan:
    if axes is None and data.ndim > 2:
        raise InputError(f"{path} has {data.ndim} axes; name them, such as --axes slice,y,x")
    names = [name.strip() for name in (axes or "y,x").split(",")]
    if len(set(names)) != len(names) or len(names) != data.ndim or not {"y", "x"} <= set(names) <= _AXES:
        raise InputError(
            f"--axes {axes} does not fit shape {tuple(data.shape)}; name each axis once, "
            f"from {', '.join(sorted(_AXES))}"
        )
    if "coil" in names and data.shape[names.index("coil")] > 1:
        raise InputError(f"{path} is multi-coil, which cannot be reconstructed; give single-coil data")
    data = data.movedim((names.index("y"), names.index("x")), (-2, -1))
    if "coil" in names:
        data = data.squeeze([name for name in names if name not in "yx"].index("coil"))
    sampled = (data != 0).reshape(-1, *data.shape[-2:])
    mask = sampled.any(dim=0)
    # A few measured samples are zero by chance, and empty slices are zero throughout.
    counts = sampled.sum(dim=(1, 2))
    if (counts[counts > 0] < 0.9 * mask.sum()).any():
        raise InputError(f"the slices of {path} are sampled differently; give one file for each mask")
    return Scan(data, CartesianFourier(mask), origin={"file": path.name})


_AXES = {"slice", "time", "coil", "y", "x"}
