"""The stored form of a trained network: a safetensors file or a training checkpoint."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from lightning_recon.errors import InputError, reading, require_choice, require_version
from lightning_recon.networks.base import Network
from lightning_recon.networks.cascade import CascadeNet
from lightning_recon.networks.cgan import DataGenerator
from lightning_recon.networks.dncnn import DnCNN
from lightning_recon.networks.field import CoilField
from lightning_recon.networks.transforms import Transforms
from lightning_recon.networks.unet import UNet

FORMAT_VERSION = 1
KEY = "lightning_recon"
"""Where the header stands, in a safetensors file's metadata and in a checkpoint."""
_PREFIX = "network."
# A file picks among these by name. It never chooses what gets imported.
_ARCHITECTURES: dict[str, type[Network]] = {
    kind.__name__: kind for kind in (CascadeNet, CoilField, DataGenerator, DnCNN, Transforms, UNet)
}


@dataclass(frozen=True)
class Weights:
    """A network's tensors, and the header that says what they are for.

    The header holds `format`, `role`, `modality`, `architecture`, `config` and `training`.
    """

    header: dict[str, Any]
    tensors: dict[str, Tensor]

    @classmethod
    def of(cls, network: Network, role: str, modality: str, training: dict[str, Any]) -> "Weights":
        header = {
            "format": FORMAT_VERSION,
            "role": role,
            "modality": modality,
            "architecture": type(network).__name__,
            "config": network.config,
            "training": training,
        }
        return cls(header, network.state_dict())

    @classmethod
    def read(cls, path: Path) -> "Weights":
        with reading(path, "weights"):
            if path.suffix == ".safetensors":
                with safetensors.safe_open(path, "pt") as file:
                    header = json.loads((file.metadata() or {}).get(KEY, "null"))
                    tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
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
            require_choice("architecture", header["architecture"], _ARCHITECTURES)
            sizes = [
                size
                for value in header["config"].values()
                for size in (value if isinstance(value, list) else [value])
            ]
            if len(sizes) > 32 or any(isinstance(size, int) and size > 1024 for size in sizes):
                raise InputError(
                    f"{path} declares a network above the limit of 1024 layers or channels; check the file"
                )
            if not all(bool(tensor.isfinite().all()) for tensor in tensors.values()):
                raise InputError(f"{path} holds NaN weights; train again with a lower learning rate")
        return cls(header, tensors)

    def to_bytes(self) -> bytes:
        tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in self.tensors.items()}
        return safetensors.torch.save(tensors, {KEY: json.dumps(self.header)})

    def build(self) -> Network:
        """The frozen network."""
        # On the meta device nothing is allocated, so a header cannot claim more than the file holds.
        with torch.device("meta"):
            network = _ARCHITECTURES[self.header["architecture"]](**self.header["config"])
        tensors = {
            name: tensor.float() if tensor.dtype == torch.float16 else tensor
            for name, tensor in self.tensors.items()
        }
        network.load_state_dict(tensors, assign=True)
        return network.eval().requires_grad_(False)
