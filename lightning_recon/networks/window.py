"""Training on images whose activations would not fit in memory."""

import torch
from torch import Tensor

from lightning_recon.networks.base import Network
from lightning_recon.networks.cascade import CascadeNet
from lightning_recon.networks.resunet import Memory


class WindowedCascade(Network):
    """A cascade's network that gives the same values, and takes its gradient from one square of the image.

    Args:
        side: of the square, in pixels.
        place: where it lies down and across the image, each from 0 to 1.
    """

    def __init__(self, network: CascadeNet, side: int, place: tuple[float, float]) -> None:
        super().__init__(**network.config)
        self.whole, self.body, self.side, self.place = network, network.body, side, place

    def forward(self, features: Tensor, conditions: Tensor) -> Tensor:
        return self.recall(features, conditions, [])[0]

    def recall(self, features: Tensor, conditions: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
        with torch.no_grad():
            update, remembered = self.whole.recall(features, conditions, memory)
        multiple = self.body.multiple  # The square lies on the network's coarsest grid, as its memory does.
        side = max(1, self.side // multiple) * multiple
        top, left = (
            int(share * max(0, length - side)) // multiple * multiple
            for share, length in zip(self.place, features.shape[-2:], strict=True)
        )

        def cut(planes: Tensor, scale: int = 1) -> Tensor:
            return planes[..., top // scale : (top + side) // scale, left // scale : (left + side) // scale]

        inside = [cut(planes, 2 << level) for level, planes in enumerate(memory)]
        part = self.whole.recall(cut(features), conditions, inside)[0]
        update = update.clone()
        cut(update).add_(part - part.detach())
        return update, remembered
