"""Training DIPIIR's conditional GANs."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.datamodules.slices import Example
from lightning_recon.errors import require_choice, require_positive
from lightning_recon.modules.cgan_inputs import Consensus, GanInput, ImagePair, gan_input
from lightning_recon.modules.prepared import Preparer
from lightning_recon.modules.runtime import in_float32
from lightning_recon.modules.training import (
    NetworkModule,
    Optimizer,
    own_network,
    start_from_weights,
    zero_loss,
)
from lightning_recon.networks.base import channel_count
from lightning_recon.networks.cgan import PAPER_GRID, DataGenerator, Discriminator
from lightning_recon.networks.dncnn import PRESETS, DnCNN
from lightning_recon.networks.own import NetworkChoice
from lightning_recon.pretrained.weights import KEY

_DELTA = 2
"""The paper's, for the pseudo-Huber loss."""
_PAPER_IMAGE_GENERATOR = {
    "depth": 16,
    "width": 64,
    "fold": 1,
    "positive": False,
    "kernel": 5,
    "batch_norm": True,
}


class CganModule(NetworkModule):
    """A generator and its discriminator, with an adversarial and a pixel loss.

    Both learn from one summed loss in which each sees the other as fixed. So there is one optimiser and one
    step a batch, and plain DDP works.

    Args:
        domain: sinogram, kspace or image.
        task: for sinogram and kspace. `completion` fills in from the measurements alone; `enhancement`
            improves an imperfect estimate.
        modality: ct or mri. The command line takes it from the data.
        preset: `paper` is the published architecture, on sinograms of 720 views and up to 1024 bins; `compact`
            trains on a CPU.
        pixel_loss: mse, or pseudo-Huber with delta 2. By default mse, but for the paper's k-space networks.
        adversarial_weight: of the adversarial loss, against a pixel loss of about 1.
        start_from: weights of the same architecture to start from, such as a denoiser for the compact image
            generator and a U-Net for the compact k-space one. A name such as `denoiser` means the shipped
            ones.
        optimizer: muon or adam. By default muon, and adam for your own network.
        learning_rate: the peak rate: 0.005, or 0.001 for your own network with Adam.
        network: your own `nn.Module` in place of the preset, as package.module.Class. In Python also a class
            or an instance.
        network_args: its constructor's arguments, as plain values. The weights file records them.
    """

    default_rate = 0.005

    def __init__(
        self,
        domain: Literal["sinogram", "kspace", "image"],
        task: Literal["completion", "enhancement"] = "completion",
        modality: str = "ct",
        preset: Literal["compact", "paper"] = "compact",
        pixel_loss: Literal["mse", "pseudo-huber"] | None = None,
        adversarial_weight: float = 0.01,
        start_from: str | None = None,
        optimizer: Optimizer | None = None,
        learning_rate: float | None = None,
        network: NetworkChoice | None = None,
        network_args: dict[str, Any] | None = None,
    ) -> None:
        require_choice("domain", domain, ("sinogram" if modality == "ct" else "kspace", "image"))
        require_positive("adversarial_weight", adversarial_weight)
        role = "image-cgan" if domain == "image" else task
        generator = own_network(network, network_args, role, modality)
        if generator is None and domain == "image":
            sizes = _PAPER_IMAGE_GENERATOR if preset == "paper" else PRESETS["compact"]
            generator = DnCNN(channel_count(modality), **sizes)
        elif generator is None:
            generator = DataGenerator(
                domain, preset, grid=PAPER_GRID if (domain, preset) == ("sinogram", "paper") else None
            )
        if start_from is not None:
            start_from_weights(generator, start_from, modality)
        super().__init__(generator, modality, optimizer, learning_rate)
        self.save_hyperparameters(ignore="network")
        self.role = role
        self.discriminator = Discriminator(channel_count(modality), 64 if preset == "paper" else 16)
        self.pixel_loss = pixel_loss or ("pseudo-huber" if (domain, preset) == ("kspace", "paper") else "mse")
        self.preset, self.adversarial_weight = preset, adversarial_weight

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Go on with the checkpoint's sinogram grid. A run of an earlier release had none of its own."""
        if "grid" not in checkpoint.get(KEY, {}).get("config", {}):
            self.network.config.pop("grid", None)
        super().on_load_checkpoint(checkpoint)

    def preparer(self) -> Preparer:
        return self._preparer(training=True)

    def _preparer(self, training: bool) -> Callable[[Example], GanInput]:
        grid = self.network.grid if isinstance(self.network, DataGenerator) else None
        return partial(gan_input, self.role, training, grid=grid)

    def pixel_error(self, errors: Tensor) -> Tensor:
        """Return the mean pixel loss. The compact preset doubles the pseudo-Huber one, to match mse on small errors."""
        squares = errors.abs().square()
        if self.pixel_loss == "mse":
            return squares.mean()
        pseudo_huber = _DELTA**2 * ((1 + squares / _DELTA**2).sqrt() - 1).mean()
        return pseudo_huber if self.preset == "paper" else 2 * pseudo_huber

    @in_float32
    def training_step(self, batch: list[Example] | list[GanInput], batch_idx: int) -> Tensor:
        frozen = {name: parameter.detach() for name, parameter in self.discriminator.named_parameters()}
        terms = []
        for one in self.prepared(batch):
            given, fake, real, size = self._generate(one)
            pixel = self.pixel_error((fake - real) / size)
            # The discriminator judges the change to the input, which is where real and fake differ.
            real, fake = (real - given) / size, (fake - given) / size
            fooling = F.softplus(
                -torch.func.functional_call(self.discriminator, frozen, (given, fake))
            ).mean()
            judging = F.softplus(-self.discriminator(given, real)) + F.softplus(
                self.discriminator(given, fake.detach())
            )
            terms.append(torch.stack([pixel, fooling, judging.mean()]))
        pixel, fooling, judging = torch.stack(terms).mean(dim=0)
        logged = {"train/loss": pixel, "train/adversarial": fooling, "train/discriminator": judging}
        self.log_losses(logged, len(batch))
        shared = torch.distributed.is_available() and torch.distributed.is_initialized()
        idle = zero_loss(self.network) if shared else 0  # A batch may leave a part of the generator unused.
        return pixel + self.adversarial_weight * (fooling + judging) + idle

    @in_float32
    def validation_step(self, batch: list[Example], batch_idx: int) -> None:
        for example in batch:
            given, fake, real, _ = self._generate(self.prepare_here(self._preparer(training=False), example))
            self.score(given[0], fake[0], real[0], batch_idx)

    def _generate(self, one: GanInput) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The input, the generator's output, the truth, and the size of error to expect: `(B, ...)` each."""
        if isinstance(one, ImagePair):
            return one.given, self.network(one.given, one.levels), one.real, one.size
        pair = one.pair(self.network) if isinstance(one, Consensus) else one
        if self.training:
            self.network.get_buffer("least_share").clamp_(max=pair.measured_share)
        given, fake, real = map(
            pair.for_loss, (pair.given, self.network(pair.given, pair.uncertainty), pair.real)
        )
        return given, fake, real, (given - real).abs().square().mean().sqrt() + 1e-3
