"""The table of raw formats: files that hold measurements and say how they were taken."""

from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType

from lightning_recon.io.acquisition import Acquisition
from lightning_recon.io.extensions import (
    ANY_HDF5,
    FOLDER,
    HDF5,
    ISMRMRD,
    MATLAB,
    MRC,
    NIKON,
    PHOENIX,
    SKYSCAN,
    TWIX,
    extension,
)


@dataclass(frozen=True)
class RawFormat:
    """One row of the table.

    Attributes:
        extensions: those of the files that may be in this format, or `FOLDER`.
        module: below `lightning_recon.io`. It defines `recognises(path) -> bool` and
            `read(path) -> Acquisition`, and is imported only for a file with one of the extensions.
        dataset: the array that holds the measurements. A `key` that names another overrides the format.
        takes_key: whether a file may hold several scans, so that both functions take a `key` after the path.
    """

    name: str
    extensions: tuple[str, ...]
    module: str
    dataset: str | None = None
    takes_key: bool = False

    def recognises(self, path: Path, key: str | None = None) -> bool:
        if (FOLDER if path.is_dir() else extension(path)) not in self.extensions:
            return False
        if self.takes_key:
            return self._reader().recognises(path, key)
        return (key is None or key.strip("/") == self.dataset) and self._reader().recognises(path)

    def read(self, path: Path, key: str | None = None) -> Acquisition:
        return self._reader().read(path, key) if self.takes_key else self._reader().read(path)

    def _reader(self) -> ModuleType:
        return import_module(f"{__package__}.{self.module}")


FASTMRI = RawFormat("fastMRI", HDF5, "mri.fastmri", dataset="kspace")
RAW_FORMATS = (
    FASTMRI,
    RawFormat("ISMRMRD", ISMRMRD, "mri.ismrmrd", takes_key=True),
    RawFormat("Siemens twix", (TWIX,), "mri.twix"),
    RawFormat("Data Exchange", ANY_HDF5, "ct.exchange", dataset="exchange/data"),
    RawFormat("NeXus", ANY_HDF5, "ct.nexus", takes_key=True),
    RawFormat("MRC tilt series", MRC, "ct.tilt_series"),
    RawFormat("Helsinki scan", (MATLAB,), "ct.helsinki"),
    RawFormat("Nikon scan", (FOLDER, NIKON), "ct.lab.nikon"),
    RawFormat("Phoenix scan", (FOLDER, PHOENIX), "ct.lab.phoenix"),
    RawFormat("SkyScan scan", (FOLDER, SKYSCAN), "ct.lab.skyscan"),
)


def find_raw_format(path: Path, key: str | None = None) -> RawFormat | None:
    """Return the first format in the table that recognises `path`, unless `key` names some other array in it."""
    return next((raw_format for raw_format in RAW_FORMATS if raw_format.recognises(path, key)), None)
