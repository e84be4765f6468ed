"""The learned step of the cascade. Every stage shares it."""

from collections.abc import Sequence

from torch import Tensor, nn

from lightning_recon.networks.base import Network, from_channels
from lightning_recon.networks.resunet import ResUNet

PLANES = 5
"""Images that a stage shows the network."""
CONDITIONS = 6
_EMBEDDING = 24


class CascadeNet(Network):
    """From `(B, PLANES * channels, H, W)` features and `(B, CONDITIONS)` numbers to a `(B, H, W)` update.

    Args:
        channels: 1 for real images, 2 for complex ones.
        widths: channels at each level of the U-Net.
        stages: how many stages it was trained for.
        recipe: the number of the data step that it was trained with. Weights that name none had the first.
    """

    def __init__(self, channels: int, widths: Sequence[int], stages: int, recipe: int = 1) -> None:
        super().__init__(channels=channels, widths=list(widths), stages=stages, recipe=recipe)
        self.embedding = nn.Sequential(nn.Linear(CONDITIONS, _EMBEDDING), nn.Tanh())
        self.body = ResUNet(PLANES * channels, channels, widths, blocks=1, conditions=_EMBEDDING)

    def forward(self, features: Tensor, conditions: Tensor) -> Tensor:
        return from_channels(self.body(features, self.embedding(conditions)).float())
