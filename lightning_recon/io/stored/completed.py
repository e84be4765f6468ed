"""Reading the data that a method filled in, which a result file holds beside its images."""

from collections.abc import Callable
from pathlib import Path

from lightning_recon.errors import InputError
from lightning_recon.io.containers.hdf5 import has_entry
from lightning_recon.io.stored.scan_file import open_scan
from lightning_recon.io.stored.versions import RESULT, stored_format
from lightning_recon.physics.stream import ScanStream

_GROUP = "completed"


def names_completed_data(path: Path, key: str | None) -> bool:
    """Return whether `key` asks for the completed data of a result file."""
    return key == _GROUP and path.exists() and stored_format(path) == RESULT


def open_completed(path: Path, select: Callable[[int], range] = range) -> ScanStream:
    """Return a result file's completed data as scans. `select` is as in `open_scan`."""
    if not has_entry(path, _GROUP):
        raise InputError(
            f"{path} holds no completed data; use a method that makes them, such as dipiir, hankel or coil-fbp"
        )
    return open_scan(path, _GROUP, select)
