"""The names and versions of the project's own HDF5 formats."""

from pathlib import Path

import h5py

from lightning_recon.errors import reading, require_version
from lightning_recon.io.extensions import HDF5, extension

SCAN, RESULT = "lightning-recon scan", "lightning-recon result"
VERSIONS = {SCAN: 4, RESULT: 1}
"""The newest version that is read. A scan gets the lowest version that can hold it."""


def stored_format(path: Path) -> str | None:
    """Return `SCAN`, `RESULT`, or `None` for any other file. A version that is too new is refused.

    A fastMRI submission, which has images and no k-space, counts as a result.
    """
    if extension(path) not in HDF5 or path.is_dir():
        return None
    with reading(path, "HDF5"), h5py.File(path) as file:
        name = str(file.attrs.get("format"))
        if name in VERSIONS:
            require_version(path, file.attrs["version"], VERSIONS[name])
            return name
        return RESULT if "reconstruction" in file and "kspace" not in file else None
