"""Step: read the separate scan of k-space's centre that `--calibration` names."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch.nn.functional as F
from torch import Tensor
from torch.fft import fftshift

from lightning_recon.errors import InputError, SeveralArrays
from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.lazy import LazyArray
from lightning_recon.io.measurements import read_acquisition
from lightning_recon.physics.mri.espirit import NARROWEST_CALIBRATION, calibration_region
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.mri.axes import name_axes
from lightning_recon.preparation.mri.centring import uncentred_axes
from lightning_recon.preparation.mri.kspace import (
    KSpace,
    Position,
    SliceReader,
    axis_sizes,
    slice_reader,
    typical_slice,
)
from lightning_recon.preparation.mri.pairs import join_pairs
from lightning_recon.preparation.mri.volume import separate_slices
from lightning_recon.preparation.notes import Notes


def attach_calibration(kspace: KSpace, hints: Hints, notes: Notes) -> KSpace:
    """Return k-space with the user's calibration scan, which replaces the file's own."""
    if hints.calibration is not None:
        return replace(kspace, calibration=read_calibration(axis_sizes(kspace.acquisition), hints, notes))
    if kspace.calibration is None or len(kspace.typical[0]) == 1:
        return kspace
    if hints.skips("calibration-scan"):
        return replace(kspace, calibration=None)
    notes.add("Coil maps come from the file's own calibration scan (--skip calibration-scan).")
    return kspace


def read_calibration(sizes: dict[str, int], hints: Hints, notes: Notes) -> SliceReader:
    """Return a reader of the calibration scan for k-space whose axes have these sizes, in that k-space's shape.

    It has the same coils, slices and field of view. One frame serves for all.
    """
    path, shape = Path(hints.calibration or ""), (sizes["y"], sizes["x"])
    if sizes.get("coil", 1) == 1:
        raise InputError(
            "the scan has one coil, so it needs no coil maps; leave out --calibration, or check --axes"
        )
    scan = _open(path, sizes, hints)
    own = axis_sizes(scan)
    for name in ("coil", "slice", "time"):
        found, wanted = own.get(name, 1), sizes.get(name, 1)
        if found != wanted and (name, found) != ("time", 1):
            raise InputError(
                f"{path} has {found} along the {name} axis, and the scan has {wanted}; give a calibration scan "
                "with the same coils, slices and order of axes"
            )
    read, typical = slice_reader(scan, scan.data), typical_slice(scan)[1]
    axes = () if scan.sampling_is_known or hints.skips("centring") else uncentred_axes(typical)

    def placed(samples: Tensor) -> Tensor:
        return resized(fftshift(samples, axes) if axes else samples, shape)

    if calibration_region(placed(typical).ne(0).any(dim=0)) is None:
        raise InputError(
            f"{path} has no fully sampled centre of {NARROWEST_CALIBRATION} lines; give a calibration scan that has"
        )
    notes.add(f"Coil maps come from the calibration scan {path.name}, of {own['y']}x{own['x']} samples.")

    def read_placed(position: Position) -> Tensor:
        return placed(read({name: position.get(name, 0) if size > 1 else 0 for name, size in own.items()}))

    return read_placed


def resized(samples: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return centred k-space `(..., h, w)` padded with zeros or cut to `(..., *shape)`, around its centre."""
    down, across = (_margins(have, want) for have, want in zip(samples.shape[-2:], shape, strict=True))
    return F.pad(samples, (*across, *down))


def _margins(have: int, want: int) -> tuple[int, int]:
    before = want // 2 - have // 2
    return before, want - have - before


def _open(path: Path, sizes: dict[str, int], hints: Hints) -> Acquisition:
    """Return the calibration scan with named axes: its format's, or else the scan's, perhaps less time and slice."""
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    try:
        scan = read_acquisition(path)
    except SeveralArrays:
        raise InputError(
            f"{path} holds several arrays; save the calibration scan in a file of its own"
        ) from None
    unshown = Notes()
    scan = join_pairs(scan, Hints(holds="kspace"), unshown)
    if not np.iscomplexobj(scan.data.plane(0)):
        raise InputError(f"{path} is not complex; give the calibration scan as k-space")
    if scan.encoded_slices and scan.axes is not None:
        scan = separate_slices(_with_slices(scan, sizes.get("slice", 1)), Hints(), unshown)
    names = list(hints.axis_names or sizes)
    if scan.axes is not None and "coil" in scan.axes and axis_sizes(scan)["coil"] == sizes["coil"]:
        return scan
    for name in ("time", "slice"):
        if len(names) > scan.data.ndim and name in names:
            names.remove(name)
    if len(names) != scan.data.ndim:
        raise InputError(
            f"{path} has shape {scan.data.shape}; give a calibration scan with the axes {','.join(names)}"
        )
    return name_axes(scan, Hints(axes=",".join(names), skip=hints.skip), unshown)


def _with_slices(scan: Acquisition, count: int) -> Acquisition:
    """Return 3-D k-space with its readout padded, so that it transforms into `count` slices."""
    sizes = axis_sizes(scan)
    if sizes["slice"] >= count:
        return scan
    margins = [_margins(size, count) if name == "slice" else (0, 0) for name, size in sizes.items()]
    return replace(scan, data=LazyArray.of(np.pad(scan.data[:], margins)))
