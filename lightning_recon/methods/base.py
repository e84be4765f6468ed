"""What a method is: frozen settings, and a call that turns one slice's scan into an image."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

from lightning_recon.physics.scan import Scan
from lightning_recon.pretrained.library import Library


@dataclass(frozen=True)
class Solution:
    """One slice's result. `estimates` holds every value that the method chose for itself."""

    image: Tensor
    estimates: dict[str, Any] = field(default_factory=dict)
    history: dict[str, list[float]] = field(default_factory=dict)
    completed: Scan | None = None


@dataclass(frozen=True)
class Method(ABC):
    """A subclass's fields are its `--set` keys, and its docstring's first line is its summary.

    A field whose default is `None` is estimated from the scan.
    """

    modalities: ClassVar[tuple[str, ...]] = ("ct", "mri")
    roles: ClassVar[tuple[str, ...]] = ()
    """The trained networks that it needs."""
    takes_coils: ClassVar[bool] = False
    """Whether it takes coil data as they are. Other methods get them with estimated sensitivities."""

    def __post_init__(self) -> None:  # noqa: B027
        """Checks the settings. Overrides call this too, so that combined methods check all of theirs."""

    @abstractmethod
    def __call__(self, scan: Scan, library: Library) -> Solution: ...

    def resolve(self, library: Library) -> "Method":
        """The method that does the work with these weights."""
        return self
