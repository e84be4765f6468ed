"""Finding the trained network for a role, among the user's weights or the shipped ones."""

import logging
import zlib
from functools import cached_property
from pathlib import Path

import torch

from lightning_recon.errors import InputError, reading
from lightning_recon.networks.base import Network
from lightning_recon.pretrained.weights import Weights

SHIPPED = Path(__file__).parent
log = logging.getLogger(__name__)


class Library:
    """Loads each network once.

    Args:
        source: a weights file or checkpoint, or a folder of training runs. From a folder the newest
            match is taken, and the shipped weights where there is none. `None` is the shipped weights.
    """

    def __init__(self, source: str | Path | None = None) -> None:
        self.source = None if source is None else Path(source)
        if self.source is not None and not self.source.exists():
            raise InputError(f"the weights {self.source} do not exist; check the path")
        self._loaded: dict[tuple[str, str], tuple[Network, str]] = {}

    @cached_property
    def given_role(self) -> str:
        """The role of the one file that the user named; empty for a folder or the shipped weights."""
        return _purpose(self.source)[0] if self.source is not None and self.source.is_file() else ""

    def network(self, role: str, modality: str, device: torch.device) -> Network:
        return self._load(role, modality)[0].to(device)

    def name(self, role: str, modality: str) -> str:
        """Which weights serve this role, for the record."""
        return self._load(role, modality)[1]

    def fingerprint(self) -> int:
        """Changes when the user's weights do."""
        if self.source is None:
            return 0
        files = [self.source] if self.source.is_file() else _weights_in(self.source)
        return sum(zlib.crc32(path.read_bytes()) for path in files)

    def _load(self, role: str, modality: str) -> tuple[Network, str]:
        if (role, modality) not in self._loaded:
            path = self._find(role, modality)
            with reading(path, "weights"):
                network = Weights.read(path).build()
            self._loaded[role, modality] = network, path.stem if path.parent == SHIPPED else str(path)
        return self._loaded[role, modality]

    def _find(self, role: str, modality: str) -> Path:
        if modality == "image":  # Ordinary images are real, as CT is.
            modality = "ct"
        if self.source is not None and self.given_role == role:
            if (found := _purpose(self.source)[1]) != modality:
                raise InputError(
                    f"{self.source} is for {found.upper()}, and this is {modality.upper()}; give "
                    "other weights"
                )
            return self.source
        if self.source is not None and self.source.is_dir():
            for path in sorted(_weights_in(self.source), key=lambda p: -p.stat().st_mtime):
                try:
                    if _purpose(path) == (role, modality):
                        log.info("using %s", path)
                        return path
                except InputError as error:  # One diverged run must not block the others.
                    log.warning("skipped: %s", error)
            log.info("%s holds no %s %s; using the shipped one", self.source, modality.upper(), role)
        return SHIPPED / f"{role}-{modality}.safetensors"


def _weights_in(folder: Path) -> list[Path]:
    """Hidden folders hold files that are still being written."""
    found = sorted(folder.rglob("*.safetensors"))
    return [path for path in found if not any(name[0] == "." for name in path.relative_to(folder).parts)]


def _purpose(path: Path) -> tuple[str, str]:
    header = Weights.read(path).header
    return header["role"], header["modality"]
