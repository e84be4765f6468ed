"""Sparsifying transforms that are learned from the scan, or beforehand: section V-C of the review."""

from dataclasses import dataclass, replace
from typing import Literal

import torch

from lightning_recon.errors import InputError, require_between
from lightning_recon.methods.adaptive.patchwise import DEFAULTS, Patchwise
from lightning_recon.methods.base import Method
from lightning_recon.methods.problem import Problem
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.scan import modality_of
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.directional import MOST_ANGLES, LearnedReordered, rotation_orders
from lightning_recon.priors.patches import PatchModel, PatchSparsity, cosines
from lightning_recon.priors.transforms import Residual, Union
from lightning_recon.solvers.least_squares import Prox

_TRANSFORMS, _MOST_TRANSFORMS, _MOST_LAYERS = 8, 256, 5


@dataclass(frozen=True)
class Transform(Patchwise):
    """A union of sparsifying transforms, learned from the scan (UNITE) or beforehand (PWLS-ULTRA).

    Attributes:
        learn: by default `beforehand` for CT, and `scan` for MRI or if one of its settings is given: those
            below, or `patch_size`.
        transforms: how many; by default 8.
        gamma: with it they are only kept well conditioned, as in equation 17; 0.03 is usual. Without, they
            are unitary, as in equation 18.
        rotations: with it the union is one transform, rotated by this many angles and flipped (FRIST); 16 is usual.
        layers: with more than one, each further layer learns to sparsify the residual of those before it.
    """

    roles = ("transform",)
    learn: Literal["scan", "beforehand"] | None = None
    transforms: int | None = None
    gamma: float | None = None
    rotations: int | None = None
    layers: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.learn == "beforehand" and self._has_learning_settings:
            raise InputError(
                "trained transforms are fixed; leave out patch_size, transforms, gamma, rotations and layers"
            )
        if (self.transforms or 0) > _MOST_TRANSFORMS:
            raise InputError(f"transforms is {self.transforms}; give at most {_MOST_TRANSFORMS}")
        if self.rotations and (self.transforms or 1) > 1:
            raise InputError("rotations makes its union from one transform; leave out transforms")
        require_between("rotations", self.rotations or 1, 1, MOST_ANGLES)
        require_between("layers", self.layers, 1, _MOST_LAYERS)

    @property
    def _has_learning_settings(self) -> bool:
        return bool(self.patch_size or self.transforms or self.gamma or self.rotations or self.layers > 1)

    def resolve(self, library: Library) -> Method:
        return replace(self, learn=self.learn or "beforehand") if library.given_role == "transform" else self

    def network_roles(self, operator: Operator) -> tuple[str, ...]:
        learn = self.learn or (
            "scan" if self._has_learning_settings else DEFAULTS[modality_of(operator)].learn
        )
        return self.roles if learn == "beforehand" else ()

    def _prior(self, problem: Problem, library: Library, weight: float) -> tuple[Prox, int]:
        model, side = self._model(problem, library)
        return PatchSparsity(model, side, weight, problem.brightness), side

    def _model(self, problem: Problem, library: Library) -> tuple[PatchModel, int]:
        device: torch.device = problem.start.device
        if self.network_roles(problem.operator):
            trained = library.network("transform", problem.network_modality, device)
            return Union(trained.get_parameter("matrices"), learns=False), trained.config["side"]
        layers = [self._untrained(device) for _ in range(self.layers)]
        return Residual(layers) if self.layers > 1 else layers[0], self.side

    def _untrained(self, device: torch.device) -> PatchModel:
        if self.rotations:
            parent = cosines(self.side, self.side).to(device)
            return LearnedReordered(parent, rotation_orders(self.side, self.rotations), self.gamma)
        return Union.untrained(self.transforms or _TRANSFORMS, self.side, self.gamma, device)
