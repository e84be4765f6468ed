"""Finding the trained network for a role, among the user's weights or the shipped ones."""

import logging
import os
import sys
import zlib
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch

from lightning_recon.errors import InputError, reading
from lightning_recon.networks.base import Network
from lightning_recon.networks.function import DenoisingFunction, FunctionDenoiser
from lightning_recon.networks.own import NetworkChoice, class_name, import_class
from lightning_recon.networks.unrolled import PRESETS as UNROLLED_PRESETS
from lightning_recon.pretrained.weights import Weights

SHIPPED = Path(__file__).parent
UNSHIPPED_ROLES = (*UNROLLED_PRESETS, "automap", "cyclegan")
"""Users train these themselves, each from the config of its name."""
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Entry:
    """What one of the user's weights files is for. `own_class` is `None` for the package's architectures.

    `is_unshipped` says that the package has no weights of this kind, so that no default would ever use them.
    """

    path: Path
    role: str
    modality: str
    own_class: str | None
    is_unshipped: bool

    @classmethod
    def read(cls, path: Path) -> "_Entry":
        weights = Weights.read(path)
        role, modality, config = (weights.header[key] for key in ("role", "modality", "config"))
        is_unshipped = role in UNSHIPPED_ROLES or (role, config.get("preset")) == ("unet", "wavresnet")
        return cls(path, role, modality, weights.own_class, is_unshipped)


class Library:
    """Loads each network once.

    Args:
        source: a weights file or checkpoint, or a folder of training runs. From a folder the newest
            match is taken, and the shipped weights where there is none. `None` is the shipped weights.
            A function `f(images, sigma)` serves as the denoiser.
        network: the user's own network that `source` was trained with. In a folder, its runs come first.
        optional: a method that has no use for the weights runs without them, where it would be refused.
    """

    def __init__(
        self,
        source: str | Path | DenoisingFunction | None = None,
        network: NetworkChoice | None = None,
        optional: bool = False,
    ) -> None:
        self.optional = optional
        self._function = FunctionDenoiser(source) if callable(source) else None
        if not (source is None or callable(source) or isinstance(source, str | os.PathLike)):
            raise InputError(
                f"the weights are a {type(source).__name__}; give a path, or a function f(images, sigma)"
            )
        self.source = None if source is None or callable(source) else Path(source)
        if self.source is not None and not self.source.exists():
            raise InputError(f"the weights {self.source} do not exist; check the path")
        self._choice = network
        self._loaded: dict[tuple[str, str], tuple[Network, str]] = {}
        if network is not None and self.source is None:
            raise InputError(
                f"the network {class_name(network)} needs its trained weights; give their path too"
            )
        if self._is_file:
            self._require_its_class(self._entries[0])
        if network is not None and not self._chosen_entries:
            found = sorted({entry.own_class or "a built-in network" for entry in self._entries})
            raise InputError(
                f"{self.source} holds no weights of {class_name(network)} (found: "
                f"{', '.join(found) or 'none'}); give other weights, or change or leave out the network"
            )

    @cached_property
    def given_role(self) -> str:
        """The role of the one file, function or own network that the user named; otherwise empty."""
        if self._function is not None:
            return "denoiser"
        roles = {entry.role for entry in (self._entries if self._is_file else self._chosen_entries)}
        return roles.pop() if len(roles) == 1 else ""

    @property
    def intended_role(self) -> str:
        """`given_role`; or, for a folder that holds only kinds of weights that do not ship, the newest one's role."""
        if not self.given_role and self._entries and all(entry.is_unshipped for entry in self._entries):
            return self._entries[0].role
        return self.given_role

    def newest_role(self, roles: Collection[str]) -> str | None:
        """Return which of `roles` the user's newest weights for any of them have, or `None` if there are none."""
        return next((entry.role for entry in self._entries if entry.role in roles), None)

    def network(self, role: str, modality: str, device: torch.device) -> Network:
        return self._load(role, modality)[0].to(device)

    def name(self, role: str, modality: str) -> str:
        """Which weights serve this role, for the record."""
        return self._load(role, modality)[1]

    def untrained(self, what: str, config: str, *other_configs: str) -> InputError:
        """Return the error for weights that neither ship nor were given, which says how to train them."""
        lack = f"no {what} weights ship" if self.source is None else f"{self.source} holds no {what} weights"
        others = f" (or {', '.join(f'train-{name}' for name in other_configs)})" * bool(other_configs)
        return InputError(
            f"{lack}; train them with `make train-{config} DATA=folder`{others} or `lightning-recon fit --config "
            f"{config} --data.root=folder`, and give --weights checkpoints/{config}"
        )

    def fingerprint(self) -> int:
        """Changes when the user's weights files do."""
        if self.source is None:
            return 0
        files = [self.source] if self._is_file else _weights_in(self.source)
        return sum(zlib.crc32(path.read_bytes()) for path in files)

    @property
    def _is_file(self) -> bool:
        return self.source is not None and self.source.is_file()

    @cached_property
    def _entries(self) -> list[_Entry]:
        """The user's weights files, newest first."""
        if self.source is None:
            return []
        if self._is_file:
            return [_Entry.read(self.source)]
        entries = []
        for path in sorted(_weights_in(self.source), key=lambda path: -path.stat().st_mtime):
            try:
                entries.append(_Entry.read(path))
            except InputError as error:  # One diverged run must not block the others.
                log.warning("skipped: %s", error)
        return entries

    @cached_property
    def _chosen_entries(self) -> list[_Entry]:
        """Those that were trained as the user's class, which may since have moved to another module."""
        if self._choice is None:
            return []
        kind = import_class(self._choice)

        def is_chosen(trained_as: str) -> bool:
            module, _, name = trained_as.rpartition(".")
            # A class may go by a second name. Looking among the loaded modules imports nothing.
            return name == kind.__name__ or getattr(sys.modules.get(module), "__dict__", {}).get(name) is kind

        chosen = [entry for entry in self._entries if entry.own_class and is_chosen(entry.own_class)]
        return [entry for entry in chosen if entry.own_class == class_name(self._choice or "")] or chosen

    def _require_its_class(self, entry: _Entry) -> None:
        if entry.own_class is not None and entry not in self._chosen_entries:
            raise InputError(
                f"{entry.path} was trained as {entry.own_class}, and a weights file never chooses code to "
                f"run; if you trust that class, pass --network {entry.own_class} (--model.network to predict "
                "and test, network= in Python)"
            )

    def _load(self, role: str, modality: str) -> tuple[Network, str]:
        if role == "denoiser" and self._function is not None:
            return self._function, f"function {self._function.name}"
        if (role, modality) not in self._loaded:
            path = self._find(role, modality)
            with reading(path, "weights"):
                weights = Weights.read(path)
                if weights.own_class is not None and self._choice is not None:
                    network = weights.build_own(self._choice)
                else:
                    network = weights.build()
            self._loaded[role, modality] = network, path.stem if path.parent == SHIPPED else str(path)
        return self._loaded[role, modality]

    def _find(self, role: str, modality: str) -> Path:
        if modality == "image":  # Ordinary images are real, as CT is.
            modality = "ct"
        # What the user named is never passed over for other weights of its role.
        named = [
            one for one in (self._entries if self._is_file else self._chosen_entries) if one.role == role
        ]
        for entry in named or self._entries:
            if (entry.role, entry.modality) == (role, modality):
                self._require_its_class(entry)
                if not self._is_file:
                    log.info("using %s", entry.path)
                return entry.path
        if named:
            raise InputError(
                f"{named[0].path} is for {named[0].modality.upper()}, and this is {modality.upper()}; give "
                "other weights"
            )
        if role in UNSHIPPED_ROLES:
            raise self.untrained(f"{modality.upper()} {role}", role)
        if self.source is not None and not self._is_file:
            log.info("%s holds no %s %s; using the shipped one", self.source, modality.upper(), role)
        return SHIPPED / f"{role}-{modality}.safetensors"


def _weights_in(folder: Path) -> list[Path]:
    """Hidden folders hold files that are still being written."""
    found = sorted(folder.rglob("*.safetensors"))
    return [path for path in found if not any(name[0] == "." for name in path.relative_to(folder).parts)]
