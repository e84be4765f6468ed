"""What a solver records, and when it stops."""

import math
from collections import defaultdict

from torch import Tensor

from lightning_recon.errors import InputError
from lightning_recon.physics.linear_algebra import norm


class History:
    """Series by name, one value an iteration. `change` is |x⁺ - x| / |x⁺|."""

    def __init__(self, tolerance: float = 0.0) -> None:
        self.tolerance = tolerance
        self.series: dict[str, list[float]] = defaultdict(list)

    def converged(self, new: Tensor, old: Tensor, **values: float) -> bool:
        """Record an iteration. It has converged when the change and all `gap`s are below the tolerance."""
        return self.record(norm(new - old) / (norm(new) or 1), **values)

    def record(self, change: float, **values: float) -> bool:
        """As `converged`, for a solver that has measured the change itself."""
        if not math.isfinite(change):
            raise InputError(
                f"the solver diverged at iteration {len(self.series['change']) + 1}; "
                "check the weights, or go back to the default settings"
            )
        for name, value in {"change": change, **values}.items():
            self.series[name].append(value)
        return max(change, values.get("gap", 0.0)) < self.tolerance
