"""The stored form of a trained network: a safetensors file or a training checkpoint."""

import copy
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from lightning_recon.errors import InputError, reading, require_choice, require_version
from lightning_recon.networks.adapters import Adapter, adapt
from lightning_recon.networks.automap import AutomapNet
from lightning_recon.networks.base import Network
from lightning_recon.networks.cascade import CascadeNet
from lightning_recon.networks.cgan import DataGenerator
from lightning_recon.networks.cyclegan import DoseGenerator
from lightning_recon.networks.dncnn import DnCNN
from lightning_recon.networks.field import CoilField
from lightning_recon.networks.own import NetworkChoice, OwnModule
from lightning_recon.networks.transforms import Transforms
from lightning_recon.networks.unet import UNet
from lightning_recon.networks.unrolled import UnrolledNet

FORMAT_VERSION = 2
"""Version 2 added users' own networks. All others are still written as version 1, which any release reads."""
_OWN = "own"
KEY = "lightning_recon"
"""Where the header stands, in a safetensors file's metadata and in a checkpoint."""
_PREFIX = "network."
# A file picks among these by name. It never chooses what gets imported.
_ARCHITECTURES: dict[str, type[Network]] = {
    kind.__name__: kind
    for kind in (
        AutomapNet,
        CascadeNet,
        CoilField,
        DataGenerator,
        DnCNN,
        DoseGenerator,
        Transforms,
        UNet,
        UnrolledNet,
    )
}


@dataclass(frozen=True)
class Weights:
    """A network's tensors, and the header that says what they are for.

    The header holds `format`, `role`, `modality`, `architecture`, `config` and `training`. For a user's own
    network `architecture` is "own", `network` names its class, and `config` is its constructor's arguments.
    """

    header: dict[str, Any]
    tensors: dict[str, Tensor]

    @classmethod
    def of(cls, network: Network, role: str, modality: str, training: dict[str, Any]) -> "Weights":
        header = {
            "format": 1,
            "role": role,
            "modality": modality,
            "architecture": type(network).__name__,
            "config": network.config,
            "training": training,
        }
        if isinstance(network, Adapter):
            header |= {
                "format": 2,
                "architecture": _OWN,
                "network": network.name,
                "config": network.arguments,
            }
        return cls(header, network.state_dict())

    @property
    def own_class(self) -> str | None:
        """The dotted name of the user's class that was trained. It is for messages, and is never imported."""
        return str(self.header["network"]) if self.header["architecture"] == _OWN else None

    @classmethod
    def read(cls, path: Path) -> "Weights":
        with reading(path, "weights"):
            if path.suffix == ".safetensors":
                header, tensors = _read_safetensors(path)
            elif zipfile.is_zipfile(path):
                checkpoint = torch.load(path, map_location="cpu", weights_only=True)
                header, state = checkpoint.get(KEY), checkpoint.get("state_dict", {})
                tensors = {k.removeprefix(_PREFIX): v for k, v in state.items() if k.startswith(_PREFIX)}
            else:
                header = None
            if header is None:
                raise InputError(
                    f"{path} holds no lightning-recon network; give a .ckpt or .safetensors that `fit` wrote"
                )
            require_version(path, header["format"], FORMAT_VERSION)
            weights = cls(header, tensors)
            if weights.own_class is None:
                _require_known_architecture(path, header)
            # A user's network may hold infinity on purpose, as in an attention mask.
            diverged = torch.isnan if weights.own_class else lambda tensor: ~tensor.isfinite()
            if any(bool(diverged(tensor).any()) for tensor in tensors.values()):
                raise InputError(f"{path} holds NaN weights; train again with a lower learning rate")
        return weights

    def to_bytes(self) -> bytes:
        # Copies, because safetensors refuses tensors that share memory, as tied parameters do.
        tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in self.tensors.items()}
        return safetensors.torch.save(tensors, {KEY: json.dumps(self.header)})

    def build(self) -> Network:
        """Return the frozen network, which must be one of the package's architectures."""
        # On the meta device nothing is allocated, so a header cannot claim more than the file holds.
        with torch.device("meta"):
            network = _ARCHITECTURES[self.header["architecture"]](**self.header["config"])
        tensors = {
            name: tensor.float() if tensor.dtype == torch.float16 else tensor
            for name, tensor in self.tensors.items()
        }
        network.load_state_dict(tensors, assign=True)
        return network.eval().requires_grad_(False)

    def build_own(self, choice: NetworkChoice) -> Network:
        """Return the frozen network, made of the user's class. An instance is copied and left as it was."""
        own = OwnModule.build(copy.deepcopy(choice), self.header["config"])
        network = adapt(own, self.header["role"], self.header["modality"])
        try:
            network.load_state_dict(self.tensors)
        except RuntimeError as error:
            detail = str(error).splitlines()[-1].strip()[:160]
            raise InputError(
                f"the weights do not fit {own.name} with the arguments {own.arguments} ({detail}); give the "
                "network as it was when they were trained"
            ) from error
        return network.eval().requires_grad_(False)


def _require_known_architecture(path: Path, header: dict[str, Any]) -> None:
    require_choice("architecture", header["architecture"], _ARCHITECTURES)
    # AUTOMAP's samples size one layer, and `build` allocates nothing that the file does not hold.
    values = [value for name, value in header["config"].items() if name != "samples"]
    sizes = [size for value in values for size in (value if isinstance(value, list) else [value])]
    if len(sizes) > 32 or any(isinstance(size, int) and size > 1024 for size in sizes):
        raise InputError(
            f"{path} declares a network above the limit of 1024 layers or channels; check the file"
        )


def _read_safetensors(path: Path) -> tuple[Any, dict[str, Tensor]]:
    """Return the header, or `None`, and the tensors. The library opens only files whose names are UTF-8."""
    content = path.read_bytes()
    tensors = safetensors.torch.load(content)
    # The format starts with a JSON table, after that table's length in 8 bytes.
    table = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    return json.loads((table.get("__metadata__") or {}).get(KEY, "null")), dict(sorted(tensors.items()))
