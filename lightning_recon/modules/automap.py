"""Training AUTOMAP for one sampling."""

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from lightning_recon.datamodules.sampling import Sampling, Samplings, draw
from lightning_recon.datamodules.slices import Example
from lightning_recon.errors import InputError, require_positive
from lightning_recon.methods.learned.automap import automap_input
from lightning_recon.modules.fixed_operator import FixedOperator
from lightning_recon.modules.prepared import Prepared, Preparer
from lightning_recon.modules.runtime import in_float32
from lightning_recon.modules.training import NetworkModule
from lightning_recon.networks.automap import AutomapNet, measured_values, parameter_count, signature_of
from lightning_recon.networks.base import Network, channel_count
from lightning_recon.physics.devices import CPU
from lightning_recon.physics.intensity import unit_of
from lightning_recon.physics.linear_algebra import root_mean_square
from lightning_recon.physics.memory import available_memory
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.phantoms import random_phantom
from lightning_recon.physics.scan import Frame
from lightning_recon.preparation.hints import Hints
from lightning_recon.preparation.loading import open_scans
from lightning_recon.pretrained.weights import KEY

_BYTES_A_PARAMETER = 28
"""Four each for the weight, its gradient, Adam's two averages, and three copies while the weights file is written."""
_SIZE_STEP, _HEADROOM = 8, 1.2
"""A size that is recommended is a multiple of the first, and fits that many times over."""
_PHANTOMS, _LEAST_SPREAD = 16, 0.1
"""The objects that show each sample's usual spread, and the least that any is given, over their root mean square."""


@dataclass(eq=False)
class ValuesAndImage(Prepared):
    """The network's input, and the first and the true image at the same scale."""

    values: Tensor
    first: Tensor
    truth: Tensor


def _values_and_image(fixed: FixedOperator, example: Example) -> ValuesAndImage:
    scan, truth = fixed(example)
    first = scan.operator.first_image(scan.data)
    values, unit = automap_input(scan, first)
    return ValuesAndImage(values, first / unit, truth / unit)


class AutomapModule(NetworkModule):
    """Learns the image from the samples of one operator. The network is built once that is known, in `setup`.

    By default the operator is that of the data's `sampling` and `seed`, on square images of `size`.

    Args:
        modality: ct or mri. The command line takes it from the data.
        size: side of the images, to which the data are resized. Memory grows with its fourth power.
        scan: a scan file whose operator, and so whose size, to take instead.
        operator: or your own 2-D operator.
        filters: of each convolution.
        learning_rate: Adam's peak rate.
    """

    role = "automap"

    def __init__(
        self,
        modality: str = "ct",
        size: int = 64,
        scan: str | None = None,
        operator: Operator | None = None,
        filters: int = 64,
        learning_rate: float = 5e-4,
    ) -> None:
        require_positive("size", size)
        require_positive("filters", filters)
        if scan is not None and operator is not None:
            raise InputError("both a scan and an operator are given; leave one out")
        operator = operator if scan is None else _operator_of_file(Path(scan))
        fixed = None if operator is None else FixedOperator(operator)
        super().__init__(Network(), modality if fixed is None else fixed.modality, "adam", learning_rate)
        self.save_hyperparameters(ignore=["scan", "operator"])
        self.size, self.filters, self._fixed = size, filters, fixed

    def setup(self, stage: str) -> None:
        super().setup(stage)
        data, channels = getattr(self.trainer, "datamodule", None), channel_count(self.modality)
        device = self.trainer.strategy.root_device
        if self._fixed is None:
            # Even the operator may not fit, so this first check takes the sampling to be full.
            _require_room(channels, (self.size, self.size), channels * self.size**2, device)
            sampling, seed = getattr(data, "sampling", Sampling()), getattr(data, "seed", 0)
            self._fixed = FixedOperator(_operator_of_sampling(sampling, seed, self.modality, self.size))
        operator = self._fixed.operator
        signature = signature_of(operator, channels, CPU)
        if isinstance(self.network, AutomapNet):
            self._require_sampling(signature)
            return
        height, width = map(int, operator.image_shape)
        _require_room(channels, (height, width), len(signature), device)
        network = self.network = AutomapNet(channels, height, width, len(signature), self.filters)
        network.signature = signature
        network.mean, network.spread = _usual_values(self._fixed)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        header = checkpoint.get(KEY, {})
        if header.get("role") == self.role:
            if isinstance(self.network, AutomapNet):
                self._require_sampling(checkpoint["state_dict"]["network.signature"])
            else:  # `load_from_checkpoint` calls no `setup`.
                self.network = AutomapNet(**header["config"])
        super().on_load_checkpoint(checkpoint)

    def _require_sampling(self, signature: Tensor) -> None:
        network = cast(AutomapNet, self.network)
        if not math.isclose(network.scale_of(signature.to(network.signature.device)) or 0, 1, rel_tol=1e-3):
            raise InputError(
                "this automap was trained for another size or sampling; use the config.yaml of the run that wrote it"
            )

    def forward(self, values: Tensor) -> Tensor:
        return self.network(values)

    def preparer(self) -> Preparer:
        return partial(_values_and_image, cast(FixedOperator, self._fixed))

    @in_float32
    def training_step(self, batch: list[Example] | list[ValuesAndImage], batch_idx: int) -> Tensor:
        batch = self.prepared(batch)
        values, truth = (torch.stack([getattr(one, name) for one in batch]) for name in ("values", "truth"))
        loss = (self(values) - truth).abs().square().mean()
        self.log_losses({"train/loss": loss}, len(batch))
        return loss

    @in_float32
    def validation_step(self, batch: list[Example], batch_idx: int) -> None:
        for one in self.prepared(batch):
            self.score(one.first, self(one.values[None])[0], one.truth, batch_idx)


def _operator_of_file(path: Path) -> Operator:
    first = open_scans(path, Hints()).first
    if first.coils:
        raise InputError(
            f"{path} has several coils, whose maps change with each slice; train `varnet` instead"
        )
    return first.operator


def _operator_of_sampling(samplings: Samplings, seed: int, modality: str, size: int) -> Operator:
    """Return the operator that `simulate` makes with this seed, for an object in the inscribed circle."""
    drawn = (draw(samplings, modality, np.random.default_rng(number)) for number in range(20))
    protocol, *others = {replace(cast(Any, one), snr=None) for one in drawn}
    if others or getattr(protocol, "coils", 1) > 1:
        raise InputError(
            "automap learns one sampling of one coil; give single values in data.sampling, and a range only for snr"
        )
    return protocol.measure(torch.zeros(size, size), Frame(), seed).operator


def _usual_values(fixed: FixedOperator) -> tuple[Tensor, Tensor]:
    """Return each measured value's mean and spread over random objects of brightness 1."""
    operator, rng = fixed.operator, np.random.default_rng(0)
    images = [fixed.fitted(random_phantom(max(operator.image_shape), rng)) for _ in range(_PHANTOMS)]
    if fixed.modality == "mri":  # Real objects would leave the imaginary part of k-space's centre no spread.
        images = [image * 1j**turn for turn, image in enumerate(images)]
    values = torch.stack([measured_values(operator, operator(one / abs(unit_of(one)))) for one in images])
    spread = values.std(dim=0)
    return values.mean(dim=0), spread.clamp(min=_LEAST_SPREAD * root_mean_square(spread))


def _require_room(channels: int, shape: tuple[int, int], samples: int, device: torch.device) -> None:
    """Refuse a network that cannot be trained on `device`, or built on the host, and name a size that can."""
    need = _BYTES_A_PARAMETER * parameter_count(channels, math.prod(shape), samples)
    room = min(filter(None, map(available_memory, {CPU, device})), default=None)
    if room is not None and need > room.size:
        side = math.sqrt(math.prod(shape)) * (room.size / (_HEADROOM * need)) ** 0.25
        side = max(_SIZE_STEP, int(side) // _SIZE_STEP * _SIZE_STEP)
        raise InputError(
            f"automap needs {need / 1e9:,.1f} GB to train on images of {shape[0]}x{shape[1]}, and "
            f"{room.size / 1e9:.1f} GB are {room.where}; {side}x{side} would fit (--model.size={side})"
        )
