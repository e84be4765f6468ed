"""Finding the trained network for a role, among the user's weights or the shipped ones."""

import logging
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

    def network(self, role: str, modality: str, device: torch.device) -> Network:
        return self._load(role, modality)[0].to(device)

    def name(self, role: str, modality: str) -> str:
        """Which weights serve this role, for the record."""
        return self._load(role, modality)[1]

    def _load(self, role: str, modality: str) -> tuple[Network, str]:
        if (role, modality) not in self._loaded:
            path = self._find(role, modality)
            with reading(path, "weights"):
                network = Weights.read(path).build()
            self._loaded[role, modality] = network, path.stem if path.parent == SHIPPED else str(path)
        return self._loaded[role, modality]

    def _find(self, role: str, modality: str) -> Path:
        if self.source is not None and self.source.is_file():
            if (found := _purpose(self.source)) != (role, modality):
                raise InputError(
                    f"{self.source} is a {found[1].upper()} {found[0]}, and this needs a "
                    f"{modality.upper()} {role}; give other weights or another method"
                )
            return self.source
        if self.source is not None:
            for path in sorted(self.source.rglob("[!.]*.safetensors"), key=lambda p: -p.stat().st_mtime):
                if _purpose(path) == (role, modality):
                    log.info("using %s", path)
                    return path
            log.info("%s holds no %s %s; using the shipped one", self.source, modality.upper(), role)
        return SHIPPED / f"{role}-{modality}.safetensors"


def _purpose(path: Path) -> tuple[str, str]:
    header = Weights.read(path).header
    return header["role"], header["modality"]
