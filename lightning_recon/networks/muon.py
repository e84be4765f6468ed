"""Muon for hidden weights and Adam for the rest, as one optimiser.

`torch.optim.Muon` takes matrices only. Convolutions and biases would need a second optimiser,
and with it Lightning's manual optimisation.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from lightning_recon.networks.base import has_bfloat16

_NARROWEST = 16
"""Layers with fewer inputs or outputs are a network's ends, which Muon does not suit."""
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
"""The coefficients of Muon's quintic iteration towards an orthogonal matrix."""
_ADAM_SHARE = 0.2


def orthogonalise(matrices: Tensor) -> Tensor:
    """Bring the singular values of a `(B, m, n)` batch close to 1."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT).mT
    x = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-20)
    if has_bfloat16(x.device.type):
        x = x.bfloat16()
    a, b, c = _NEWTON_SCHULZ
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x.to(matrices.dtype)


class Muon(torch.optim.Optimizer):
    """Orthogonalised Nesterov momentum. Parameters left to Adam take a fifth of `lr`."""

    def __init__(
        self, network: nn.Module, lr: float, weight_decay: float = 0.0, momentum: float = 0.95
    ) -> None:
        hidden: list[Tensor] = []
        rest: list[Tensor] = []
        for parameter in network.parameters():
            wide = parameter.ndim > 1 and min(parameter.shape[:2]) >= _NARROWEST
            (hidden if wide else rest).append(parameter)
        groups: list[dict[str, Any]] = [{"params": hidden}, {"params": rest, "lr": lr * _ADAM_SHARE}]
        super().__init__(groups, {"lr": lr, "weight_decay": weight_decay, "momentum": momentum})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            self._muon(self.param_groups[0])
            self._adam(self.param_groups[1])
        return loss

    def _muon(self, group: dict[str, Any]) -> None:
        by_shape = defaultdict(list)  # Equal shapes share one batched iteration.
        for weight in group["params"]:
            if weight.grad is not None:
                state = self.state[weight]
                if not state:
                    state["average"] = torch.zeros_like(weight)
                state["average"].lerp_(weight.grad, 1 - group["momentum"])
                direction = weight.grad.lerp(state["average"], group["momentum"]).flatten(1)
                by_shape[direction.shape].append((weight, direction))
        for (rows, columns), members in by_shape.items():
            updates = orthogonalise(torch.stack([direction for _, direction in members]))
            for (weight, _), update in zip(members, updates, strict=True):
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(update.reshape(weight.shape), alpha=group["lr"] * max(1, rows / columns) ** 0.5)

    def _adam(self, group: dict[str, Any]) -> None:
        for weight in group["params"]:
            if weight.grad is not None:
                state = self.state[weight]
                if not state:
                    state.update(count=0, average=torch.zeros_like(weight), power=torch.zeros_like(weight))
                state["count"] += 1
                # These rates are Adam's bias-corrected averages with betas 0.9 and 0.99.
                state["average"].lerp_(weight.grad, 0.1 / (1 - 0.9 ** state["count"]))
                state["power"].lerp_(weight.grad.square(), 0.01 / (1 - 0.99 ** state["count"]))
                weight.addcdiv_(state["average"], state["power"].sqrt().add_(1e-12), value=-group["lr"])
