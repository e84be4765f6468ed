"""The running reconstructions that the cascade's stagewise training cuts its patches from."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import get_worker_info

from lightning_recon.datamodules.slices import Example
from lightning_recon.methods.learned.cascade import start_cascade
from lightning_recon.methods.learned.unrolling import Step, Unrolling
from lightning_recon.methods.problem import Problem
from lightning_recon.modules.patches import cut_patches, patch_corners
from lightning_recon.modules.prepared import Prepared
from lightning_recon.networks.base import Network, to_channels


@dataclass(eq=False)
class Start(Prepared):
    """A reconstruction before its first learned stage.

    Attributes:
        truth: the true image, in the unrolling's unit.
        magnitude: of `truth`. It stays on the host, where patches are picked.
    """

    unrolling: Unrolling
    truth: Tensor
    magnitude: np.ndarray

    @classmethod
    def of(cls, example: Example, recipe: int) -> "Start":
        example = example.coarsened()
        unrolling = start_cascade(Problem.of(example.scan()), without_weights(recipe))
        truth = example.image / unrolling.unit
        return cls(unrolling, truth, truth.abs().numpy(force=True))


def without_weights(recipe: int) -> Network:
    """Return what an `Unrolling` needs of a network before its first learned stage. A worker has no more."""
    return Network(recipe=recipe)


@dataclass(eq=False)
class Delivery(Prepared):
    """What a stagewise step gets for each example: its seed and, if the pool will soon need one, its `start`."""

    seed: int
    start: Start | None


@dataclass
class Supplier:
    """Starts reconstructions as often as the pool takes them. A start costs as much as many training steps.

    Which examples are started does not depend on how many workers share them, each with its own copy of this.

    Attributes:
        pool_size: so many starts come in the first steps.
        period: steps between the starts after those, on average.
    """

    recipe: int
    pool_size: int
    period: int
    batch_size: int
    _seen: int = 0

    def __call__(self, example: Example) -> Delivery:
        step, place = divmod(self._seen, self.batch_size)
        self._seen += 1
        if worker := get_worker_info():  # Workers take the batches in turn.
            step = step * worker.num_workers + worker.id
        fills = place == 0 and step < self.pool_size
        wanted = fills or example.seed % (self.period * self.batch_size) == 0
        return Delivery(example.seed, Start.of(example, self.recipe) if wanted else None)


@dataclass
class Running:
    """A reconstruction in the pool, paused before its next learned step.

    Attributes:
        planes: the update that would be ideal, and the step's features.
        error: the mean square of that update.
    """

    start: Start
    last_stage: int
    step: Step
    planes: Tensor
    error: Tensor

    @classmethod
    def paused(cls, start: Start, last_stage: int) -> "Running":
        step = start.unrolling.data_step()
        ideal = (start.truth - step.base) / step.scale
        planes = torch.cat([to_channels(ideal[None])[0], step.features])
        return cls(start, last_stage, step, planes, ideal.abs().square().mean() + 1e-4)

    @property
    def is_finished(self) -> bool:
        return self.start.unrolling.stage + 1 >= self.last_stage

    def advanced(self) -> "Running":
        with torch.no_grad():
            self.start.unrolling.advance(self.step)
        return self.paused(self.start, self.last_stage)

    def patch(self, size: int, rng: np.random.Generator) -> Tensor:
        """Return one random patch of `planes`, `(1, C, size, size)`."""
        return cut_patches(self.planes, size, patch_corners(self.start.magnitude, size, 1, rng))
