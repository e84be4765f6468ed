"""The project's two HDF5 formats, scan and result, and telling HDF5 files apart."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch

from lightning_recon.errors import reading, require_choice, require_version
from lightning_recon.io.stack import Stack, as_single, require_plausible
from lightning_recon.physics.blur import Blur
from lightning_recon.physics.ct.fan import FanBeam
from lightning_recon.physics.ct.parallel import ParallelBeam
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.scan import Frame, Scan

SCAN, RESULT, FASTMRI = "lightning-recon scan", "lightning-recon result", "fastMRI"
_VERSIONS = {SCAN: 1, RESULT: 1}
_OPERATORS: dict[str, Callable[..., Operator]] = {
    cls.__name__: cls for cls in (ParallelBeam, FanBeam, CartesianFourier, Blur)
}


def hdf5_format(path: Path) -> str | None:
    """`SCAN`, `RESULT`, `FASTMRI` or `None`. A fastMRI submission reads as a result."""
    with reading(path, "HDF5"), h5py.File(path) as file:
        name = str(file.attrs.get("format"))
        if name in _VERSIONS:
            require_version(path, file.attrs["version"], _VERSIONS[name])
            return name
        return FASTMRI if "kspace" in file else RESULT if "reconstruction" in file else None


def write_scan(path: Path, scan: Scan) -> None:
    with h5py.File(path, "w") as file:
        file.attrs.update(format=SCAN, version=_VERSIONS[SCAN])
        _put_scan(file, scan)


def read_scan(path: Path, group: str = "/") -> Scan:
    with reading(path, "a scan file"), h5py.File(path) as whole:
        file = whole[group]
        require_plausible(path, file["data"].shape)
        stored = file["operator"]
        require_choice("operator", stored.attrs["type"], _OPERATORS)
        arguments = json.loads(stored.attrs["arguments"]) | {name: stored[name][()] for name in stored}
        water, crop, noise = (file.attrs.get(name) for name in ("water", "crop", "noise"))
        return Scan(
            torch.from_numpy(as_single(path, file["data"][()])),
            _OPERATORS[stored.attrs["type"]](**arguments),
            noise=None if noise is None else float(noise),
            weights=torch.from_numpy(file["weights"][()]) if "weights" in file else None,
            frame=Frame(
                file.attrs.get("affine"),
                None if water is None else float(water),
                None if crop is None else (int(crop[0]), int(crop[1])),
            ),
            origin=json.loads(file.attrs["origin"]),
        )


def write_result(
    path: Path,
    images: np.ndarray,
    affine: np.ndarray | None,
    hounsfield: bool,
    record: dict[str, Any],
    completed: Scan | None,
) -> None:
    """`reconstruction` is the dataset that fastMRI's tools score. `record` is stored as JSON."""
    with h5py.File(path, "w") as file:
        file.attrs.update(format=RESULT, version=_VERSIONS[RESULT], units="HU" if hounsfield else "")
        if np.iscomplexobj(images):
            file["phase"], images = np.angle(images), np.abs(images)
        file["reconstruction"] = images
        file["record"] = json.dumps(record)
        if affine is not None:
            file.attrs["affine"] = affine
        if completed is not None:
            _put_scan(file.create_group("completed"), completed)


def read_record(path: Path) -> dict[str, Any]:
    with reading(path, "a result"), h5py.File(path) as file:
        return json.loads(file["record"][()]) if "record" in file else {}


class Hdf5Stack(Stack):
    """One dataset of images in an HDF5 file."""

    kind = "HDF5"

    def __init__(self, path: Path, dataset: str, modality: str | None = None) -> None:
        self.dataset = dataset
        with reading(path, self.kind), h5py.File(path) as file:
            super().__init__(path, file[dataset].shape, file.attrs.get("affine"), modality)
            if "units" in file.attrs:
                self.hounsfield = file.attrs["units"] == "HU"

    def _slice(self, index: int) -> np.ndarray:
        with h5py.File(self.path) as file:
            return file[self.dataset][np.unravel_index(index, self.shape[:-2])]

    def _all(self) -> np.ndarray:
        with h5py.File(self.path) as file:
            return file[self.dataset][()]


def _put_scan(file: h5py.Group, scan: Scan) -> None:
    require_choice("operator", type(scan.operator).__name__, _OPERATORS)
    file["data"] = scan.data.numpy(force=True)
    if scan.weights is not None:
        file["weights"] = scan.weights.numpy(force=True)
    known = {"noise": scan.noise, "origin": json.dumps(scan.origin), **vars(scan.frame)}
    file.attrs.update({name: value for name, value in known.items() if value is not None})
    stored = file.create_group("operator")
    arguments = scan.operator.arguments()
    for name in [name for name, value in arguments.items() if isinstance(value, np.ndarray)]:
        stored[name] = arguments.pop(name)
    stored.attrs.update(type=type(scan.operator).__name__, arguments=json.dumps(arguments))
