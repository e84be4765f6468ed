"""The table of raw formats: files that hold measurements and say how they were taken."""

from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.extensions import FOLDER, HDF5, MATLAB, extension


@dataclass(frozen=True)
class RawFormat:
    """One row of the table.

    Attributes:
        extensions: those of the files that may be in this format, or `FOLDER`.
        module: below `lightning_recon.io`. It defines `recognises(path) -> bool` and
            `read(path) -> Acquisition`, and is imported only for a file with one of the extensions.
    """

    name: str
    extensions: tuple[str, ...]
    module: str

    def recognises(self, path: Path) -> bool:
        kind = FOLDER if path.is_dir() else extension(path)
        return kind in self.extensions and import_module(f"{__package__}.{self.module}").recognises(path)

    def read(self, path: Path) -> Acquisition:
        return import_module(f"{__package__}.{self.module}").read(path)


FASTMRI = RawFormat("fastMRI", HDF5, "mri.fastmri")
RAW_FORMATS = (
    FASTMRI,
    RawFormat("Data Exchange", HDF5, "ct.exchange"),
    RawFormat("Helsinki scan", (MATLAB,), "ct.helsinki"),
)


def find_raw_format(path: Path) -> RawFormat | None:
    """Return the first format in the table that recognises `path`."""
    return next((raw_format for raw_format in RAW_FORMATS if raw_format.recognises(path)), None)
