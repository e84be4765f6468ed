"""Reading a file of measurements with the reader that fits it."""

from pathlib import Path

from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.bare import read_bare
from lightning_recon.io.raw_formats import find_raw_format


def read_acquisition(path: Path, key: str | None = None) -> Acquisition:
    """Return what a raw format or a bare array says about itself. `key` names the array or scan to read."""
    raw_format = find_raw_format(path, key)
    return read_bare(path, key) if raw_format is None else raw_format.read(path, key)
