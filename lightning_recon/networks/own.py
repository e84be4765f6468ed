"""A user's own `nn.Module`: finding it by name, building it, and running it on images of any size."""

import importlib
import inspect
import json
import sys
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_recon.errors import InputError, first_line
from lightning_recon.networks.base import evaluating

NetworkChoice = str | type[nn.Module] | nn.Module
"""A dotted name such as `fastmri.models.Unet`, a class, or an instance."""
_MULTIPLES = (8, 16, 32, 64, 128)
"""What a network may need an image's sides to be a multiple of: U-Nets halve them up to seven times."""
_LEAST_MULTIPLES = 4
"""The shortest side, in multiples, that leaves normalisation at the deepest level values to average."""
_FIRST_CHANGE = 0.1
"""The largest root mean square of an untrained network's change: about that of the artefacts to remove."""


def class_name(choice: NetworkChoice) -> str:
    """Return the dotted name of the chosen class, importing nothing."""
    if isinstance(choice, str):
        return choice
    kind = choice if isinstance(choice, type) else type(choice)
    return f"{kind.__module__}.{kind.__qualname__}"


def import_class(choice: NetworkChoice) -> type[nn.Module]:
    """Return the chosen class. The name must come from the user, never from a weights file."""
    kind: object = type(choice) if not isinstance(choice, str | type) else choice
    if isinstance(choice, str):
        module, _, name = choice.rpartition(".")
        if not module:
            raise InputError(f"the network {choice!r} has no module; write it as package.module.Class")
        if str(Path.cwd()) not in sys.path:  # An installed command does not look there by itself.
            sys.path.append(str(Path.cwd()))
        importlib.invalidate_caches()
        try:
            kind = getattr(importlib.import_module(module), name)
        except Exception as error:  # Importing runs the user's code.
            raise InputError(
                f"cannot import the network {choice} ({first_line(error)}); check the name, and that its "
                "module is installed or in the current folder"
            ) from error
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError(f"the network {class_name(choice)} is not a torch.nn.Module; name a subclass of it")
    return kind


@dataclass(frozen=True)
class OwnModule:
    """A user's module, with the class name and constructor arguments that its weights file records."""

    module: nn.Module
    name: str
    arguments: dict[str, Any]

    @classmethod
    def build(cls, choice: NetworkChoice, arguments: dict[str, Any] | None) -> "OwnModule":
        """Construct the chosen class with `arguments`. An instance is taken as it is, and they are only recorded."""
        kind, name = import_class(choice), class_name(choice)
        try:
            plain = json.loads(json.dumps(arguments or {}))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"the arguments of {name} must be numbers, strings, lists or mappings ({error}); make other "
                "objects inside a subclass"
            ) from error
        try:
            return cls(choice if isinstance(choice, nn.Module) else kind(**plain), name, plain)
        except Exception as error:
            raise InputError(
                f"cannot build {name} from the arguments {plain} ({first_line(error)}); set network_args when "
                "training, or pass an instance in Python"
            ) from error


class OwnBody(nn.Module):
    """Runs a user's module in float32 on `(B, C, H, W)` of any size, and returns the change to its input.

    Trial runs find how many channels the module takes and what the sides must be a multiple of.

    Args:
        inputs: the channel counts to try, best first. With fewer than it is given, it sees the first ones.
        outputs: the channels that it must return.
        meaning: what the channels hold, for the error message.
        with_sigma: pass the noise level `(B,)` as a second argument.

    Attributes:
        adds_input: whether the untrained module passes its input through. Its output is then read as the
            result, and otherwise as the change, so either kind starts training near the identity.
        gain: a fixed factor on the change. Untrained networks often give values as large as the image.
    """

    adds_input: Tensor
    gain: Tensor

    def __init__(
        self, own: OwnModule, inputs: tuple[int, ...], outputs: int, meaning: str, with_sigma: bool = False
    ) -> None:
        super().__init__()
        self.module, self.outputs, self.with_sigma = own.module, outputs, with_sigma
        fault = ""
        for multiple, count in product(_MULTIPLES, inputs):
            self.multiple, self.inputs = multiple, count
            try:
                self._calibrate()
                return
            except Exception as error:  # Each library has its own way to refuse a shape.
                fault = first_line(error)
        given = f"(batch, {' or '.join(map(str, inputs))}, H, W){' and sigma (batch,)' * with_sigma}"
        raise InputError(
            f"{own.name} must map {given} to (batch, {outputs}, H, W) for {meaning}, but a trial failed "
            f"({fault}); set its channels in network_args"
        )

    @torch.no_grad()
    def _calibrate(self) -> None:
        """Set `adds_input` and `gain` from a trial on noise, which raises if the module refuses its shape."""
        shape = (2, self.inputs, 2 * self.multiple, 3 * self.multiple)
        trial = torch.randn(shape, generator=torch.Generator().manual_seed(0))
        trial = trial.to(next(self.parameters(), trial).device)
        sigma = trial.new_full((len(trial),), 0.1)
        with evaluating(self):  # Lazy layers take their shapes here.
            self._run(trial, sigma)
        # Batch norm must act as in training, but not remember the trial.
        statistics = {name: buffer.clone() for name, buffer in self.named_buffers()}
        with evaluating(self):
            output = self.train()._run(trial, sigma)
        self.load_state_dict(statistics, strict=False)
        adds_input = (output - trial[:, : self.outputs]).norm() < output.norm()
        gain = (_FIRST_CHANGE / output.square().mean().sqrt()).clamp(max=1)
        self.register_buffer("adds_input", adds_input)
        self.register_buffer("gain", torch.where(adds_input, 1.0, gain))

    def _run(self, features: Tensor, sigma: Tensor | None) -> Tensor:
        given = features.clone(memory_format=torch.contiguous_format)  # It may work in place, or call `view`.
        with torch.autocast(features.device.type, enabled=False):
            output = self.module(given, sigma) if self.with_sigma else self.module(given)
        if isinstance(output, list | tuple):  # Deep supervision puts the full-size output first.
            output = output[0]
        if output.shape != (len(features), self.outputs, *features.shape[-2:]):
            raise InputError(f"the network returned {tuple(output.shape)} for {tuple(features.shape)}")
        return output

    def forward(self, features: Tensor, sigma: Tensor | None = None) -> Tensor:
        height, width = features.shape[-2:]
        least = _LEAST_MULTIPLES * self.multiple
        below, right = (max(-side % self.multiple, least - side) for side in (height, width))
        padded = F.pad(features[:, : self.inputs], (0, right, 0, below), mode="replicate")
        output = self._run(padded, sigma)[..., :height, :width]
        return self.gain * output - self.adds_input * features[:, : self.outputs]


def takes_sigma(module: nn.Module) -> bool:
    """Whether `forward` has a second argument that is required or is called `sigma`."""
    kinds = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    others = [one for one in inspect.signature(module.forward).parameters.values() if one.kind in kinds][1:]
    return bool(others) and (others[0].name == "sigma" or others[0].default is inspect.Parameter.empty)
