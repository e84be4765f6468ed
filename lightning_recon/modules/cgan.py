"""Training DIPIIR's conditional GANs."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_recon.datamodules.slices import Example
from lightning_recon.errors import InputError, require_choice, require_positive
from lightning_recon.methods.dipiir.missing_data import GeneratedData, GeneratedViews, estimator_for
from lightning_recon.methods.problem import Problem
from lightning_recon.methods.regularised.tv import Tv
from lightning_recon.modules.patches import random_patches
from lightning_recon.modules.runtime import in_float32
from lightning_recon.modules.training import NetworkModule, Optimizer, own_network, start_from_weights
from lightning_recon.networks.base import channel_count
from lightning_recon.networks.cgan import DataGenerator, Discriminator
from lightning_recon.networks.dncnn import PRESETS, DnCNN
from lightning_recon.networks.own import NetworkChoice
from lightning_recon.pretrained.library import Library

_PAPER_IMAGE_GENERATOR = {
    "depth": 16,
    "width": 64,
    "fold": 1,
    "positive": False,
    "kernel": 5,
    "batch_norm": True,
}
_PATCH, _PATCHES = 64, 6
_SPARSE_BINS = 96


class CganModule(NetworkModule):
    """A generator and its discriminator, with an adversarial and a pixel loss.

    Both learn from one summed loss in which each sees the other as fixed. So there is one optimiser and one
    step a batch, and plain DDP works.

    Args:
        domain: sinogram, kspace or image.
        task: for sinogram and kspace. `completion` fills in from the measurements alone; `enhancement`
            improves an imperfect estimate.
        modality: ct or mri. The command line takes it from the data.
        preset: `paper` is the published architecture; `compact` trains on a CPU.
        pixel_loss: mse, or pseudo-Huber with delta 2.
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
        pixel_loss: Literal["mse", "pseudo-huber"] = "mse",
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
            generator = DataGenerator(domain, preset)
        if start_from is not None:
            start_from_weights(generator, start_from, modality)
        super().__init__(generator, modality, optimizer, learning_rate)
        self.save_hyperparameters(ignore="network")
        self.role = role
        self.discriminator = Discriminator(channel_count(modality), 64 if preset == "paper" else 16)
        self._shipped = Library()
        self.pixel_loss, self.adversarial_weight = pixel_loss, adversarial_weight

    @in_float32
    def training_step(self, batch: list[Example], batch_idx: int) -> Tensor:
        frozen = {name: parameter.detach() for name, parameter in self.discriminator.named_parameters()}
        terms = []
        for example in batch:
            given, fake, real, size = self._generate(example)
            squares = ((fake - real) / size).abs().square()
            pixel = (
                squares.mean() if self.pixel_loss == "mse" else (8 * ((1 + squares / 4).sqrt() - 1)).mean()
            )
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
        self.log_dict(logged, prog_bar=True, batch_size=len(batch))
        shared = torch.distributed.is_available() and torch.distributed.is_initialized()
        # DDP waits for every parameter's gradient, and a batch may leave a part of the generator unused.
        idle = 0 * sum(one.sum() for one in self.network.parameters()) if shared else 0
        return pixel + self.adversarial_weight * (fooling + judging) + idle

    @in_float32
    def validation_step(self, batch: list[Example], batch_idx: int) -> None:
        for example in batch:
            given, fake, real, _ = self._generate(example)
            self.score(given[0], fake[0], real[0], batch_idx)

    def _generate(self, example: Example) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The input, the generator's output, the truth, and the size of error to expect: `(B, ...)` each."""
        rng = np.random.default_rng(example.seed)
        example = example.coarsened()
        if self.modality == "mri" and self.training:
            example = example.strip(_PATCH)
        problem = Problem.of(example.scan())
        if self.role == "image-cgan":
            return self._generate_image(example.image, problem, rng)

        missing = estimator_for(problem)
        if not isinstance(missing, GeneratedData):
            raise InputError(
                "the k-space cGANs take one coil, and the data have several; give single-coil files, or set "
                "--data.train_on=images and leave `coils` out of the sampling"
            )
        estimate = None
        if self.role == "enhancement":
            estimate = self._imperfect(example.image, missing, rng)
        planes = [missing.for_network(estimate), missing.target(example.image), missing.uncertainty]
        if self.training:
            self.network.get_buffer("least_share").clamp_(max=missing.measured_share)
            if isinstance(missing, GeneratedViews) and not missing.wedge:  # Views between are filled locally.
                left = rng.integers(max(1, planes[0].shape[1] - _SPARSE_BINS))
                planes = [plane[:, left : left + _SPARSE_BINS] for plane in planes]
        given, real, doubt = (plane[None] for plane in planes)
        given, fake, real = map(missing.for_loss, (given, self.network(given, doubt), real))
        return given, fake, real, (given - real).abs().square().mean().sqrt() + 1e-3

    @torch.no_grad()
    def _imperfect(self, truth: Tensor, missing: GeneratedData, rng: np.random.Generator) -> Tensor:
        """Missing data like a consensus run's: completed, perhaps enhanced, and then made to fit an image."""
        problem, start = missing.problem, missing.problem.start
        if missing.is_covered("completion", self._shipped):
            data = missing.improve(None, self._shipped)
            for _ in range(rng.choice([0, 0, 1, 1, 3])):
                data = missing.enhanced(missing.operator(missing.image(data)), self.network)
            start = missing.image(data)
        rough = Tv(iterations=int(rng.integers(2, 6))).solve_problem(
            replace(problem, start=start), self._shipped
        )
        return missing.operator(rough.image.lerp(truth, max(0.0, rng.uniform(-0.4, 0.4))))

    def _generate_image(
        self, truth: Tensor, problem: Problem, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The iterates of a consensus run hold artefacts and noise in any mix, and so do these inputs."""
        term = problem.term
        planes = torch.stack([truth, term.operator.direct(term.data) - truth]) / problem.brightness
        real, artefacts = (
            random_patches(planes, _PATCH, _PATCHES, rng) if self.training else planes[None]
        ).unbind(1)
        levels, shares = (real.real.new_tensor(rng.random((len(real), 1, 1))) for _ in range(2))
        levels, shares = 0.015 * 30**levels, (2 * shares - 1).relu()
        noise = torch.randn(
            real.shape, dtype=real.dtype, generator=torch.Generator().manual_seed(int(rng.integers(2**31)))
        )
        artefacts = artefacts / (planes[1].abs().square().mean().sqrt() + 1e-6)
        given = real + levels * (shares * artefacts + (1 - shares**2).sqrt() * noise.to(real.device))
        return (
            given,
            self.network(given, levels),
            real,
            (0.01 * levels).sqrt() * (1 + 4 * shares * levels.sqrt()),
        )
