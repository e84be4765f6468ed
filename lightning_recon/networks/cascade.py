"""The learned step of the cascade. Every stage shares it."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lightning_recon.networks.base import Network, from_channels
from lightning_recon.networks.resunet import Memory, ResUNet

PLANES = 5
"""Images that a stage shows the network."""
CONDITIONS = 6
"""Numbers that a stage tells the network, such as the noise level and how far the run has come."""
_EMBEDDING = 24
CT_RECIPE = 3
"""This recipe's network has a memory, a context level, one more plane and two more conditions."""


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
        self.rebuild(recipe)

    def rebuild(self, recipe: int) -> None:
        """Make new layers, in the layout that weights of that recipe have."""
        channels, widths, grown = self.config["channels"], self.config["widths"], recipe == CT_RECIPE
        self.embedding = nn.Sequential(nn.Linear(CONDITIONS + 2 * grown, _EMBEDDING), nn.Tanh())
        context = grown * widths[-1] * 4 // 3
        self.body = ResUNet((PLANES + grown) * channels, channels, widths, 1, _EMBEDDING, context, grown)

    def forward(self, features: Tensor, conditions: Tensor) -> Tensor:
        return self.recall(features, conditions, [])[0]

    def recall(self, features: Tensor, conditions: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
        """Return the update, and what the next stage may remember of this one."""
        update, memory = self.body.recall(features, self.embedding(conditions), memory)
        return from_channels(update.float()), memory

    def disable_memory(self) -> None:
        """For training on patches, which follow neither another stage nor a coarse copy of their scan."""
        for parameter in self.body.reminders.requires_grad_(False).parameters():
            parameter.zero_()
        if self.body.reminders:
            self.get_parameter("embedding.0.weight").detach()[:, -1] = 0

    def grown_from(self, trained: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the tensors with which this network computes what one of an earlier recipe does."""
        own = self.state_dict()
        if not self.body.reminders or "body.reminders.0.weight" in trained:
            return trained
        grown = {
            name: tensor for name, tensor in own.items() if name.startswith(("body.context", "body.remind"))
        }
        for name in {"embedding.0.weight", "body.head.weight"} & set(trained):  # The new inputs come last.
            spare = own[name][:, trained[name].shape[1] :]
            if len(spare) == len(trained[name]):
                grown[name] = torch.cat([trained[name], torch.zeros_like(spare)], dim=1)
        return trained | grown
