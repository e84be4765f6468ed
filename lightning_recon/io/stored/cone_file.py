"""Scan files of one cone-beam volume, read by detector rows."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

import h5py
import numpy as np
import torch

from lightning_recon.errors import InputError, reading
from lightning_recon.io.limits import stored_shape
from lightning_recon.io.stack import as_single
from lightning_recon.io.stored.scan_file import stored_frame, stored_operator
from lightning_recon.physics.ct.cone.beam import ConeBeam
from lightning_recon.physics.ct.cone_scan import ConeScan, Row, RowSource

_THINNED_VIEWS = 48
_VALUES_A_BLOCK = 2**24


def open_cone_scan(path: Path) -> ConeScan | None:
    """Return the scan in a scan file, or `None` if it is of another operator or of several volumes."""
    with reading(path, "a scan file"), h5py.File(path) as file:
        if file["operator"].attrs["type"] != ConeBeam.__name__ or file["data"].ndim != 3:
            return None
        operator = cast(ConeBeam, stored_operator(path, file))
        for name in {"data", "weights"} & set(file):
            if stored_shape(path, file[name]) != operator.data_shape:
                raise InputError(
                    f"{path}: {name} has shape {file[name].shape}, not {operator.data_shape}; write the file again"
                )
        frame, origin, noise = stored_frame(file), json.loads(file.attrs["origin"]), file.attrs.get("noise")
    scan = ConeScan(operator, _rows(path, 1), frame, origin, None if noise is None else float(noise))
    every = math.ceil(len(operator.angles) / _THINNED_VIEWS)
    thinned = ConeScan(operator.with_angles(operator.angles[::every]), _rows(path, every))
    return replace(scan, thinned=thinned)


def _rows(path: Path, every: int) -> RowSource:
    """Return a reader of the rows of every so many views."""

    def read(rows: Sequence[int]) -> Iterator[Row]:
        with reading(path, "a scan file"), h5py.File(path) as file:
            views, _, bins = file["data"].shape
            most = max(1, _VALUES_A_BLOCK * every // (views * bins))
            for first in range(0, len(rows), most):
                index = np.s_[::every, list(rows[first : first + most])]
                data, weights = (
                    torch.from_numpy(as_single(path, file[name][index])) if name in file else None
                    for name in ("data", "weights")
                )
                assert data is not None
                for place in range(data.shape[1]):
                    yield data[:, place], None if weights is None else weights[:, place]

    return read
