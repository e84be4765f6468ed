"""Learning a union of sparsifying transforms beforehand, for PWLS-ULTRA (Zheng et al., 2018)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lightning_recon.datamodules.slices import Example
from lightning_recon.errors import require_positive
from lightning_recon.modules.patches import unit_noise
from lightning_recon.modules.prepared import Prepared, Preparer
from lightning_recon.modules.runtime import in_float32
from lightning_recon.modules.training import NetworkModule
from lightning_recon.networks.transforms import Transforms
from lightning_recon.physics.intensity import brightness
from lightning_recon.priors.patches import PatchSparsity, cosines, extract
from lightning_recon.priors.transforms import Union, cluster, conditioning, first_labels, sparsification_cost

_PATCHES = 3000
"""The patches taken from each slice."""
_STEPS_BY_DIRECTION = 100
"""For so many first steps, while the transforms are alike, patches are clustered by the direction of their edges."""


@dataclass(eq=False)
class BusyPatches(Prepared):
    """`patches` `(channels, N, side²)` without their mean. Flat ones teach nothing, and come last."""

    patches: Tensor


def _busy_patches(side: int, threshold: float, example: Example) -> BusyPatches:
    patches = extract(example.image / (brightness(example.image) or 1), side, 3)
    patches = patches - patches.mean(dim=2, keepdim=True)
    flat = (patches.square().sum(dim=(0, 2)) < threshold**2).numpy(force=True)
    order = np.argsort(flat + np.random.default_rng(example.seed).random(len(flat)))
    return BusyPatches(patches[:, order[:_PATCHES]])


class TransformModule(NetworkModule):
    """Gradient steps on the sparsification error of clean patches, each under its best transform.

    Args:
        modality: ct or mri. The command line takes it from the data.
        transforms: how many.
        patch_size: side of a patch.
        threshold: the review's lambda, over the brightness.
        gamma: the weight of equation 17's Q, over a patch's energy.
        learning_rate: Adam's peak rate.
    """

    role = "transform"

    def __init__(
        self,
        modality: str = "ct",
        transforms: int = 12,
        patch_size: int = 8,
        threshold: float = 0.12,
        gamma: float = 0.1,
        learning_rate: float = 0.003,
    ) -> None:
        given = {"transforms": transforms, "patch_size": patch_size, "threshold": threshold, "gamma": gamma}
        for name, value in given.items():
            require_positive(name, value)
        network = Transforms(transforms, patch_size)
        network.matrices.data[:] = cosines(patch_size, patch_size)
        super().__init__(network, modality, "adam", learning_rate)
        self.save_hyperparameters()
        self.side, self.threshold, self.gamma = patch_size, threshold, gamma

    def preparer(self) -> Preparer:
        return partial(_busy_patches, self.side, self.threshold)

    @in_float32
    def training_step(self, batch: list[Example] | list[BusyPatches], batch_idx: int) -> Tensor:
        matrices = self.network.get_parameter("matrices")
        patches = torch.cat([one.patches for one in self.prepared(batch)], 1)
        if self.global_step < _STEPS_BY_DIRECTION:
            labels = first_labels(patches, len(matrices))
        else:
            labels = cluster(patches, matrices.detach(), self.threshold, self.gamma)
        loss = matrices.new_zeros(())
        for k, (matrix, q) in enumerate(zip(matrices, conditioning(matrices), strict=True)):
            own = patches[:, labels == k]
            loss = loss + sparsification_cost(own @ matrix.T, self.threshold).sum()
            loss = loss + self.gamma * own.square().sum() * q
        loss = loss / (patches.shape[1] * self.threshold**2)
        self.log_losses({"train/loss": loss}, len(batch))
        return loss

    @in_float32
    def validation_step(self, batch: list[Example], batch_idx: int) -> None:
        for example in batch:
            unit = brightness(example.image) or 1
            noisy = example.image + self.threshold / 3 * unit * unit_noise(example.image, example.seed)
            union = Union(self.network.get_parameter("matrices"), learns=False)
            clean = PatchSparsity(union, self.side, (self.threshold * unit) ** 2 / 2, unit)(noisy, 1.0)
            self.score(noisy, clean, example.image, batch_idx)
