"""Training an unrolled network from end to end."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from lightning_recon.datamodules.slices import Example
from lightning_recon.errors import require_positive
from lightning_recon.methods.learned.scaled_term import ScaledTerm
from lightning_recon.methods.learned.unrolled import Preset
from lightning_recon.methods.problem import Problem
from lightning_recon.modules.fixed_operator import FixedOperator
from lightning_recon.modules.prepared import Prepared, Preparer
from lightning_recon.modules.runtime import in_float32
from lightning_recon.modules.training import NetworkModule, Optimizer
from lightning_recon.networks.base import channel_count
from lightning_recon.networks.unrolled import UnrolledNet
from lightning_recon.physics.operator import Operator

_GOOD_ENOUGH = 1e-4
"""A squared error, over the brightness, below which a decibel counts less."""


@dataclass(eq=False)
class TermAndTruth(Prepared):
    """A scan's data term, and the true image as that term's `planes`."""

    term: ScaledTerm
    truth: Tensor


def _term_and_truth(fixed: FixedOperator | None, rows: int | None, example: Example) -> TermAndTruth:
    if rows and fixed is None and example.modality == "mri":
        example = example.strip(rows)
    scan, truth = (example.scan(), example.image) if fixed is None else fixed(example)
    term = ScaledTerm(Problem.of(scan))
    return TermAndTruth(term, term.planes(truth))


class UnrolledModule(NetworkModule):
    """Learns every stage of an unrolled algorithm from the error of its last image.

    Args:
        modality: ct or mri. The command line takes it from the data.
        preset: varnet, lista, admm-net, bcd-net or primal-dual.
        stages: unrolled iterations; by default 10.
        kernel_size: side of a filter: by default 5, which gives 25 filters a stage, and 3 for primal-dual.
        strip_rows: Cartesian MR slices are cut to this many rows in training, for quicker steps. Null keeps all.
        operator: your own 2-D operator, in place of the geometry of the data's `sampling`. Images are resized
            for it, and its data get white noise at the sampling's `snr`.
        optimizer: muon or adam.
        learning_rate: the peak rate: 0.01, of which Muon's Adam takes a fifth. With Adam alone use about 0.001.
    """

    def __init__(
        self,
        modality: str = "ct",
        preset: Preset = "varnet",
        stages: int | None = None,
        kernel_size: int | None = None,
        strip_rows: int | None = 48,
        operator: Operator | None = None,
        optimizer: Optimizer = "muon",
        learning_rate: float | None = None,
    ) -> None:
        require_positive("stages", stages)
        require_positive("strip_rows", strip_rows)
        fixed = None if operator is None else FixedOperator(operator)
        modality = modality if fixed is None else fixed.modality
        network = UnrolledNet(channel_count(modality), preset, stages, kernel_size)
        super().__init__(network, modality, optimizer, learning_rate)
        self.save_hyperparameters(ignore="operator")
        self.role, self.strip_rows, self._fixed = preset, strip_rows, fixed

    def forward(self, term: ScaledTerm) -> Tensor:
        return self.network(term)

    def preparer(self) -> Preparer:
        return partial(_term_and_truth, self._fixed, self.strip_rows)

    @in_float32
    def training_step(self, batch: list[Example] | list[TermAndTruth], batch_idx: int) -> Tensor:
        errors = [(self(one.term) - one.truth).square().sum(dim=1).mean() for one in self.prepared(batch)]
        # The logarithm makes a decibel count the same on every scan.
        loss = (torch.stack(errors) + _GOOD_ENOUGH).log().mean()
        self.log_losses({"train/loss": loss}, len(batch))
        return loss

    @in_float32
    def validation_step(self, batch: list[Example], batch_idx: int) -> None:
        for example in batch:
            one = self.prepare_here(partial(_term_and_truth, self._fixed, None), example)
            given, estimate, truth = map(one.term.image, (one.term.start, self(one.term), one.truth))
            self.score(given, estimate, truth, batch_idx)
