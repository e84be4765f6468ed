"""Scan files: measurements with their operator, in HDF5. docs/formats.md gives the layout."""

import json
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path

import h5py
import numpy as np
import torch

from lightning_recon.errors import InputError, reading, require_choice
from lightning_recon.io.containers.hdf5 import write_slice
from lightning_recon.io.limits import require_holdable, require_plausible, stored_shape
from lightning_recon.io.stack import as_single
from lightning_recon.io.stored.versions import SCAN
from lightning_recon.physics.blur import Blur
from lightning_recon.physics.ct.cone.beam import ConeBeam
from lightning_recon.physics.ct.fan import FanBeam
from lightning_recon.physics.ct.parallel import ParallelBeam
from lightning_recon.physics.emission.pet import Pet
from lightning_recon.physics.emission.spect import Spect
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.mri.non_cartesian import NonCartesianFourier
from lightning_recon.physics.mri.sense import Sense
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.scan import Frame, Scan
from lightning_recon.physics.stream import ScanStream

_OPERATORS: dict[str, Callable[..., Operator]] = {
    cls.__name__: cls
    for cls in (
        ParallelBeam,
        FanBeam,
        ConeBeam,
        CartesianFourier,
        Sense,
        NonCartesianFourier,
        Blur,
        Pet,
        Spect,
    )
}
_LATER_OPERATORS = {"ConeBeam": 3, "NonCartesianFourier": 3, "Pet": 4, "Spect": 4}
"""The version of the format that each came with."""


def write_scan(path: Path, scans: ScanStream) -> None:
    """Write a scan file, a slice at a time."""
    with h5py.File(path, "w") as file:
        file.attrs.update(format=SCAN)
        for index, scan in enumerate(scans.slices()):
            write_scan_slice(file, scans.leading_shape, index, scan)
        file.attrs["version"] = _lowest_version(file)


def _lowest_version(file: h5py.File) -> int:
    """Return the first version whose readers understand all that the file holds."""
    if (version := _LATER_OPERATORS.get(file["operator"].attrs["type"])) is not None:
        return version
    return 2 if "calibration" in file or "coil_noise" in file else 1


def open_scan(path: Path, group: str = "/", select: Callable[[int], range] = range) -> ScanStream:
    """Return the scans in a scan file, or in a group of another file that is laid out like one.

    `select` is given the number of slices, and returns those to read. Every frame in time is kept.
    """
    with reading(path, "a scan file"), h5py.File(path) as whole:
        file = whole[group]
        operator, coils = stored_operator(path, file), bool(file.attrs.get("coils"))
        shape = stored_shape(path, file["data"])
        leading_shape = shape[: -len(operator.data_shape) - coils]
        require_holdable(path, shape[len(leading_shape) :])
        frame, origin = stored_frame(file), json.loads(file.attrs["origin"])
        noise = np.asarray(file.attrs.get("noise")).tolist()
        time_axis = int(file.attrs.get("time_axis", 0))
        trajectory = operator.kspace_trajectory()
        paths = None if trajectory is None else (*leading_shape, *trajectory.shape)
        for name, wanted in (
            ("calibration", shape),
            ("coil_noise", shape[-3:-2] * 2),
            ("trajectories", paths),
            ("attenuation_maps", (*leading_shape, *operator.image_shape)),
        ):
            if name in file and file[name].shape != wanted:
                raise InputError(
                    f"{path}: {name} has shape {file[name].shape}, not {wanted}; write the file again"
                )
        coil_noise = torch.from_numpy(file["coil_noise"][()]) if "coil_noise" in file else None

    numbers = [range(length) for length in leading_shape]
    slice_axes = [axis for axis in range(len(numbers)) if len(numbers) == 1 or axis != time_axis]
    selected = select(leading_shape[slice_axes[-1]] if slice_axes else 1)
    if slice_axes:
        numbers[slice_axes[-1]], frame = selected, frame.of_slices(selected)

    def slices() -> Iterator[Scan]:
        with reading(path, "a scan file"), h5py.File(path) as whole:
            file = whole[group]
            for at in product(*numbers):
                data = torch.from_numpy(as_single(path, file["data"][at]))
                weights, masks, calibration = (
                    torch.from_numpy(file[name][at]) if name in file else None
                    for name in ("weights", "masks", "calibration")
                )
                yield from Scan(
                    data,
                    operator,
                    noise,
                    weights,
                    frame,
                    origin,
                    coils,
                    masks,
                    time_axis,
                    calibration,
                    coil_noise,
                    file["trajectories"][at] if "trajectories" in file else None,
                    file["attenuation_maps"][at] if "attenuation_maps" in file else None,
                ).slices()

    return ScanStream(tuple(map(len, numbers)), slices)


def stored_operator(path: Path, file: h5py.Group) -> Operator:
    stored = file["operator"]
    require_choice("operator", stored.attrs["type"], _OPERATORS)
    for array in stored.values():
        require_holdable(path, stored_shape(path, array) if array.ndim > 1 else (*array.shape, 2**10))
    arguments = json.loads(stored.attrs["arguments"]) | {name: stored[name][()] for name in stored}
    require_plausible(path, tuple(arguments.get("image_shape", arguments.get("volume_shape", (1, 1)))))
    return _OPERATORS[stored.attrs["type"]](**arguments)


def stored_frame(file: h5py.Group) -> Frame:
    water, crop, slices = (np.asarray(file.attrs.get(name)).tolist() for name in ("water", "crop", "slices"))
    return Frame(file.attrs.get("affine"), water, crop and tuple(crop), slices=slices and tuple(slices))


def _write_sampling(
    file: h5py.Group, names: tuple[str, str], leading_shape: tuple[int, ...], index: int, values: np.ndarray
) -> None:
    """Store a slice's mask, trajectory or attenuation map. Slices get their own only once one differs.

    `names` are those of the operator's argument, and of the dataset with one for each slice.
    """
    shared, each = names
    if each not in file and not np.array_equal(values, first := file["operator"][shared][()]):
        for earlier in range(index):
            write_slice(file, each, leading_shape, earlier, first)
    if each in file:
        write_slice(file, each, leading_shape, index, values)


def write_scan_slice(file: h5py.Group, leading_shape: tuple[int, ...], index: int, scan: Scan) -> None:
    """Write one slice's data. The first slice also writes the operator, and all else that slices share."""
    write_slice(file, "data", leading_shape, index, scan.data.numpy(force=True))
    if scan.weights is not None:
        write_slice(file, "weights", leading_shape, index, scan.weights.numpy(force=True))
    if scan.calibration is not None:
        write_slice(file, "calibration", leading_shape, index, scan.calibration.numpy(force=True))
    if "operator" in file:
        if (mask := scan.operator.kspace_mask()) is not None:
            _write_sampling(file, ("mask", "masks"), leading_shape, index, mask.numpy())
        if (trajectory := scan.operator.kspace_trajectory()) is not None:
            _write_sampling(file, ("trajectory", "trajectories"), leading_shape, index, trajectory)
        if (attenuation := scan.operator.emission_attenuation()) is not None:
            _write_sampling(file, ("attenuation", "attenuation_maps"), leading_shape, index, attenuation)
        return
    require_choice("operator", type(scan.operator).__name__, _OPERATORS)
    known = {
        "noise": scan.noise,
        "coils": scan.coils,
        "time_axis": scan.time_axis,
        "origin": json.dumps(scan.origin),
        **vars(scan.frame),
    }
    file.attrs.update({name: value for name, value in known.items() if value is not None})
    if scan.coil_noise is not None:
        file["coil_noise"] = scan.coil_noise.numpy(force=True)
    stored = file.create_group("operator")
    arguments = scan.operator.arguments()
    for name in [name for name, value in arguments.items() if isinstance(value, np.ndarray)]:
        stored[name] = arguments.pop(name)
    stored.attrs.update(type=type(scan.operator).__name__, arguments=json.dumps(arguments))
