"""What a method is: frozen settings, and a call that turns one slice's scan into an image."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor

from lightning_recon.errors import InputError, require_positive
from lightning_recon.methods.footprint import Footprint, Sizes
from lightning_recon.methods.needs import ANY_OPERATOR, OperatorNeeds, is_built_in_ct
from lightning_recon.methods.side_by_side import side_by_side, worker_count
from lightning_recon.physics.heap import reuse_freed_memory
from lightning_recon.physics.linear_algebra import single_precision
from lightning_recon.physics.mri.coils import CoilModel, mix
from lightning_recon.physics.operator import Operator
from lightning_recon.physics.scan import Scan
from lightning_recon.physics.stream import ScanStream
from lightning_recon.pretrained.library import Library

_LARGEST_COUNT = 10**6
"""The most that a whole-number setting may be."""
_MAY_BE_ZERO = (
    "tolerance",
    "shifts",
    "alpha",
    "data_weight",
    "electronic_noise",
    "power",
    "seed",
    "smoothing",
)
"""The numeric settings, of any method, that may be 0. All others must be positive."""


@dataclass(frozen=True)
class Solution:
    """One slice's result. `estimates` holds every value that the method chose for itself.

    A method that estimates coil maps gives `with_maps`: the scan that has them in its operator, and the image that
    it fitted to that scan. The check of the fit then needs no second calibration.

    `uncertainty`, where it was asked for, is the half-width of a 90% interval for each pixel of `image`.
    """

    image: Tensor
    estimates: dict[str, Any] = field(default_factory=dict)
    history: dict[str, list[float]] = field(default_factory=dict)
    completed: Scan | None = None
    with_maps: tuple[Scan, Tensor] | None = None
    uncertainty: Tensor | None = None


@dataclass(frozen=True)
class Method(ABC):
    """A subclass's fields are its `--set` keys, and its docstring's first line is its summary.

    A field whose default is `None` is estimated from the scan.
    """

    operators: ClassVar[OperatorNeeds] = ANY_OPERATOR
    roles: ClassVar[tuple[str, ...]] = ()
    """The trained networks that it may use."""
    takes_coils: ClassVar[bool] = False
    """Whether it takes coil data as they are. Other methods get them with estimated sensitivities."""
    most_map_sets: ClassVar[int] = 2
    """The most sets of coil maps to estimate for it. A second, for a field of view that wraps, doubles the image."""
    footprint: ClassVar[Footprint] = Footprint(images=2, data=2)
    """The memory that it needs. A run that cannot have that much is refused."""
    side_by_side: ClassVar[bool] = False
    """Whether CT slices may be solved in several threads at once. It must then share no state between them."""

    def __post_init__(self) -> None:
        """Checks the settings. Overrides call this too, so that combined methods check all of theirs."""
        for name, value in ((one.name, getattr(self, one.name)) for one in fields(self)):
            if name in _MAY_BE_ZERO:
                if value is not None and not 0 <= value < math.inf:
                    raise InputError(f"{name} is {value}; give a finite number, 0 or more")
            elif isinstance(value, int | float) and not isinstance(value, bool):
                require_positive(name, value)
                if isinstance(value, int) and value > _LARGEST_COUNT:
                    raise InputError(f"{name} is {value}; give at most {_LARGEST_COUNT}")

    @abstractmethod
    def __call__(self, scan: Scan, library: Library) -> Solution: ...

    def resolve(self, library: Library) -> "Method":
        """Return the method that does the work with these weights."""
        return self

    def network_roles(self, operator: Operator) -> tuple[str, ...]:
        """Return those of `roles` that it uses with these settings, on this operator."""
        return self.roles

    @property
    def inputs(self) -> list[Path]:
        """Files that its settings name."""
        return []

    def over(self, scans: ScanStream, library: Library) -> Iterator[tuple[Scan, Solution]]:
        """Yield each slice with its solution, in order. Methods that need more than the slice override this."""
        solve = partial(self.solve_slice, library=library)
        slices = scans.slices()
        for scan in slices:
            if (workers := self._workers(scan, len(scans))) > 1:
                yield from side_by_side(solve, chain([scan], slices), workers)
            else:
                yield scan, solve(scan)

    def _workers(self, scan: Scan, slices: int) -> int:
        if not (self.side_by_side and scan.data.is_cpu and is_built_in_ct(scan.operator)):
            return 1
        return worker_count(slices, self.footprint.size(Sizes.of(scan)))

    def solve_slice(self, scan: Scan, library: Library) -> Solution:
        """Return one slice's solution. Unlike a plain call, this handles empty slices and coils without maps."""
        return self.attempt(scan, lambda ready: self(ready, library))

    def attempt(self, scan: Scan, solve: Callable[[Scan], Solution]) -> Solution:
        """Call `solve` without gradients, on a scan whose coils are part of its operator if the method needs that."""
        if not scan.data.any():  # An empty slice has no scale to estimate anything from.
            return Solution(empty_image(scan))
        with frozen(scan.data.device):
            if self.takes_coils or not scan.coils:
                return solve(scan)
            model = CoilModel.of(scan, self.most_map_sets)
            sensed = model.sense_scan(scan)
            return in_physical_coils(solve(sensed), model, sensed)


def in_physical_coils(solution: Solution, model: CoilModel, sensed: Scan) -> Solution:
    """Return the solution of a scan in virtual coils as one of the scan that was measured."""
    completed = solution.completed
    if completed is not None:
        completed = replace(completed, data=mix(model.to_physical, completed.data))
    image = model.combined(solution.image)
    return replace(solution, image=image, completed=completed, with_maps=(sensed, solution.image))


def empty_image(scan: Scan) -> Tensor:
    """Return zeros in the shape and type of one slice's image."""
    if is_built_in_ct(scan.operator):  # That spares a back-projection.
        return scan.data.new_zeros(scan.operator.image_shape, dtype=torch.float32)
    return torch.zeros_like(
        single_precision(scan.operator.adjoint(scan.data[0] if scan.coils else scan.data))
    )


@contextmanager
def frozen(device: torch.device) -> Iterator[None]:
    """The context that methods run in: no gradients, and no mixed precision from a caller's autocast."""
    reuse_freed_memory()
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        yield


@contextmanager
def fitting() -> Iterator[None]:
    """The context for fitting a network to one scan: gradients on, and a fixed seed that leaves the caller's alone."""
    # Lightning runs `predict` and `test` in inference mode, which `enable_grad` alone does not lift.
    with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        yield
