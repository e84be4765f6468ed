"""Result files: images with the record of how they were made, in HDF5. docs/formats.md gives the layout."""

import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lightning_recon.errors import reading
from lightning_recon.io.containers.hdf5 import write_slice
from lightning_recon.io.output import Output
from lightning_recon.io.stored.scan_file import write_scan_slice
from lightning_recon.io.stored.versions import RESULT, VERSIONS


def write_result(path: Path, output: Output) -> None:
    """Write a result file, a slice at a time. `reconstruction` is the dataset that fastMRI's tools score."""
    with h5py.File(path, "w") as file:
        file.attrs.update(format=RESULT, version=VERSIONS[RESULT], units="HU" if output.hounsfield else "")
        if output.affine is not None:
            file.attrs["affine"] = output.affine
        for index, (image, completed) in enumerate(output.pages):
            if np.iscomplexobj(image):
                write_slice(file, "phase", output.shape[:-2], index, np.angle(image))
                image = np.abs(image)
            write_slice(file, "reconstruction", output.shape[:-2], index, image)
            if completed is not None:
                write_scan_slice(file.require_group("completed"), output.shape[:-2], index, completed)
        file["record"] = json.dumps(output.record())


def read_record(path: Path) -> dict[str, Any]:
    """Return the method, settings, history, notes and fit. A fastMRI submission has none."""
    with reading(path, "a result"), h5py.File(path) as file:
        return json.loads(file["record"][()]) if "record" in file else {}
