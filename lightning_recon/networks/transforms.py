"""A union of square sparsifying transforms for patches: the review's equations 17 and 18."""

import torch
from torch import nn

from lightning_recon.networks.base import Network


class Transforms(Network):
    """`count` matrices for flattened patches of `side` x `side` pixels."""

    def __init__(self, count: int, side: int) -> None:
        super().__init__(count=count, side=side)
        self.matrices = nn.Parameter(torch.eye(side * side).repeat(count, 1, 1))
