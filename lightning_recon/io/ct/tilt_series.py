"""An electron microscope's tilt series in an MRC file. The tilt axis must run down the pictures."""

from pathlib import Path

from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.containers.mrc import MrcStack
from lightning_recon.io.ct.stored_angles import tilt_file, with_tilt_file
from lightning_recon.io.extensions import MRC_TILT_SERIES, extension
from lightning_recon.io.lazy import LazyArray


def recognises(path: Path) -> bool:
    """Volumes are MRC files too, so a tilt series is told by its extension or by having angles."""
    return (
        extension(path) in MRC_TILT_SERIES
        or tilt_file(path) is not None
        or MrcStack(path).tilts() is not None
    )


def read(path: Path) -> Acquisition:
    """Describe the views. A file of tilts beside them is preferred to the header, since alignment refines it."""
    stack = MrcStack(path)
    tilts = stack.tilts()
    return with_tilt_file(
        Acquisition(
            path,
            LazyArray.of(stack),
            axes=("view", "row", "bin") if len(stack) > 1 else None,
            angles=tilts,
            angle_unit=None if tilts is None else "degrees",
            bin_width=stack.pixel,
        )
    )
