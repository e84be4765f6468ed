"""The project's two HDF5 formats, scan and result, and telling HDF5 files apart."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch

from lightning_recon.errors import reading, require_choice, require_version
from lightning_recon.io.limits import require_holdable, require_plausible, stored_shape
from lightning_recon.io.output import Output
from lightning_recon.io.stack import Stack, as_single
from lightning_recon.physics.blur import Blur
from lightning_recon.physics.ct.fan import FanBeam
from lightning_recon.physics.ct.parallel import ParallelBeam
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.mri.sense import Sense
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.scan import Frame, Scan
from lightning_recon.physics.stream import ScanStream

SCAN, RESULT, FASTMRI = "lightning-recon scan", "lightning-recon result", "fastMRI"
EXCHANGE = "Data Exchange"
_VERSIONS = {SCAN: 1, RESULT: 1}
_OPERATORS: dict[str, Callable[..., Operator]] = {
    cls.__name__: cls for cls in (ParallelBeam, FanBeam, CartesianFourier, Sense, Blur)
}


def hdf5_format(path: Path) -> str | None:
    """`SCAN`, `RESULT`, `FASTMRI`, `EXCHANGE` or `None`. A fastMRI submission reads as a result."""
    with reading(path, "HDF5"), h5py.File(path) as file:
        name = str(file.attrs.get("format"))
        if name in _VERSIONS:
            require_version(path, file.attrs["version"], _VERSIONS[name])
            return name
        marks = {"kspace": FASTMRI, "reconstruction": RESULT, "exchange/data": EXCHANGE}
        return next((kind for mark, kind in marks.items() if mark in file), None)


def write_scan(path: Path, scans: ScanStream) -> None:
    with h5py.File(path, "w") as file:
        file.attrs.update(format=SCAN, version=_VERSIONS[SCAN])
        for index, scan in enumerate(scans.slices()):
            _put_scan(file, scans.leading_shape, index, scan)


def open_scan(path: Path, group: str = "/") -> ScanStream:
    with reading(path, "a scan file"), h5py.File(path) as whole:
        file, stored = whole[group], whole[group]["operator"]
        require_choice("operator", stored.attrs["type"], _OPERATORS)
        for array in stored.values():
            require_holdable(path, stored_shape(path, array) if array.ndim > 1 else (*array.shape, 2**10))
        arguments = json.loads(stored.attrs["arguments"]) | {name: stored[name][()] for name in stored}
        require_plausible(path, tuple(arguments.get("image_shape", (1, 1))))
        operator, coils = _OPERATORS[stored.attrs["type"]](**arguments), bool(file.attrs.get("coils"))
        shape = stored_shape(path, file["data"])
        leading_shape = shape[: -len(operator.data_shape) - coils]
        require_holdable(path, shape[len(leading_shape) :])
        water, crop, noise = (
            np.asarray(file.attrs.get(name)).tolist() for name in ("water", "crop", "noise")
        )
        frame, origin = (
            Frame(file.attrs.get("affine"), water, crop and tuple(crop)),
            json.loads(file.attrs["origin"]),
        )

        time_axis = int(file.attrs.get("time_axis", 0))

    def slices() -> Iterator[Scan]:
        with reading(path, "a scan file"), h5py.File(path) as whole:
            file = whole[group]
            for at in np.ndindex(leading_shape):
                weights = torch.from_numpy(file["weights"][at]) if "weights" in file else None
                data = torch.from_numpy(as_single(path, file["data"][at]))
                masks = torch.from_numpy(file["masks"][at]) if "masks" in file else None
                yield from Scan(
                    data, operator, noise, weights, frame, origin, coils, masks, time_axis
                ).slices()

    return ScanStream(leading_shape, slices)


def write_result(path: Path, output: Output) -> None:
    """`reconstruction` is the dataset that fastMRI's tools score."""
    with h5py.File(path, "w") as file:
        file.attrs.update(format=RESULT, version=_VERSIONS[RESULT], units="HU" if output.hounsfield else "")
        if output.affine is not None:
            file.attrs["affine"] = output.affine
        for index, (image, completed) in enumerate(output.pages):
            if np.iscomplexobj(image):
                _put(file, "phase", output.shape[:-2], index, np.angle(image))
                image = np.abs(image)
            _put(file, "reconstruction", output.shape[:-2], index, image)
            if completed is not None:
                _put_scan(file.require_group("completed"), output.shape[:-2], index, completed)
        file["record"] = json.dumps(output.record())


def read_record(path: Path) -> dict[str, Any]:
    with reading(path, "a result"), h5py.File(path) as file:
        return json.loads(file["record"][()]) if "record" in file else {}


class Hdf5Stack(Stack):
    """One dataset of images in an HDF5 file."""

    kind = "HDF5"

    def __init__(self, path: Path, dataset: str, modality: str | None = None) -> None:
        self.dataset = dataset
        with reading(path, self.kind), h5py.File(path) as file:
            super().__init__(path, stored_shape(path, file[dataset]), file.attrs.get("affine"), modality)
            if "units" in file.attrs:
                self.hounsfield = file.attrs["units"] == "HU"

    def _slice(self, index: int) -> np.ndarray:
        with h5py.File(self.path) as file:
            return file[self.dataset][np.unravel_index(index, self.shape[:-2])]


def _put(file: h5py.Group, name: str, leading_shape: tuple[int, ...], index: int, values: np.ndarray) -> None:
    dataset = file.require_dataset(name, (*leading_shape, *values.shape), values.dtype)
    dataset[np.unravel_index(index, leading_shape)] = values


def _put_mask(file: h5py.Group, leading_shape: tuple[int, ...], index: int, mask: np.ndarray) -> None:
    """Slices get masks of their own only once one differs from the first."""
    if "masks" not in file and not np.array_equal(mask, first := file["operator/mask"][()]):
        for earlier in range(index):
            _put(file, "masks", leading_shape, earlier, first)
    if "masks" in file:
        _put(file, "masks", leading_shape, index, mask)


def _put_scan(file: h5py.Group, leading_shape: tuple[int, ...], index: int, scan: Scan) -> None:
    """One slice. The first also writes what all share."""
    _put(file, "data", leading_shape, index, scan.data.numpy(force=True))
    if scan.weights is not None:
        _put(file, "weights", leading_shape, index, scan.weights.numpy(force=True))
    if "operator" in file:
        if isinstance(scan.operator, CartesianFourier):
            _put_mask(file, leading_shape, index, scan.operator.mask.numpy())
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
    stored = file.create_group("operator")
    arguments = scan.operator.arguments()
    for name in [name for name, value in arguments.items() if isinstance(value, np.ndarray)]:
        stored[name] = arguments.pop(name)
    stored.attrs.update(type=type(scan.operator).__name__, arguments=json.dumps(arguments))
