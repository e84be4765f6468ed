"""Sparsifying transforms that are learned from the scan, or beforehand: section V-C of the review."""

from dataclasses import dataclass, replace
from typing import Literal

import torch

from lightning_recon.errors import InputError
from lightning_recon.methods.adaptive.patchwise import DEFAULTS, Patchwise
from lightning_recon.methods.base import Method
from lightning_recon.methods.problem import Problem
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.scan import modality_of
from lightning_recon.pretrained.library import Library
from lightning_recon.priors.patches import PatchModel
from lightning_recon.priors.transforms import Union

_TRANSFORMS, _MOST_TRANSFORMS = 8, 256


@dataclass(frozen=True)
class Transform(Patchwise):
    """A union of sparsifying transforms, learned from the scan (UNITE) or beforehand (PWLS-ULTRA).

    Attributes:
        learn: by default `beforehand` for CT, and `scan` for MRI or if one of its settings is given: those
            below, or `patch_size`.
        transforms: how many; by default 8.
        gamma: with it they are only kept well conditioned, as in equation 17; 0.03 is usual. Without, they
            are unitary, as in equation 18.
    """

    roles = ("transform",)
    learn: Literal["scan", "beforehand"] | None = None
    transforms: int | None = None
    gamma: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.learn == "beforehand" and self._has_learning_settings:
            raise InputError("trained transforms are fixed; leave out patch_size, transforms and gamma")
        if (self.transforms or 0) > _MOST_TRANSFORMS:
            raise InputError(f"transforms is {self.transforms}; give at most {_MOST_TRANSFORMS}")

    @property
    def _has_learning_settings(self) -> bool:
        return bool(self.patch_size or self.transforms or self.gamma)

    def resolve(self, library: Library) -> Method:
        return replace(self, learn=self.learn or "beforehand") if library.given_role == "transform" else self

    def network_roles(self, operator: Operator) -> tuple[str, ...]:
        learn = self.learn or (
            "scan" if self._has_learning_settings else DEFAULTS[modality_of(operator)].learn
        )
        return self.roles if learn == "beforehand" else ()

    def _model(self, problem: Problem, library: Library) -> tuple[PatchModel, int]:
        device: torch.device = problem.start.device
        if self.network_roles(problem.operator):
            trained = library.network("transform", problem.network_modality, device)
            return Union(trained.get_parameter("matrices"), learns=False), trained.config["side"]
        return Union.untrained(self.transforms or _TRANSFORMS, self.side, self.gamma, device), self.side
