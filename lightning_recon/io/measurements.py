"""Reading a file of measurements with the reader that fits it."""

from dataclasses import replace
from pathlib import Path

from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.bare import read_bare
from lightning_recon.io.mri.trajectory_files import find_stored_trajectory
from lightning_recon.io.raw_formats import FASTMRI, find_raw_format


def read_acquisition(path: Path, key: str | None = None) -> Acquisition:
    """Return what a raw format or a bare array says about itself. `key` names the array or scan to read."""
    raw_format = find_raw_format(path, key)
    if raw_format is not None and raw_format is not FASTMRI:
        return raw_format.read(path, key)
    key, trajectory, source = find_stored_trajectory(path, key)
    acquisition = read_bare(path, key) if raw_format is None else raw_format.read(path, key)
    return replace(acquisition, trajectory=trajectory, trajectory_source=source)
