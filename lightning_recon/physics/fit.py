"""The verdict on a reconstruction, as every part of the product shows and stores it."""

from dataclasses import dataclass

LEVELS = ("good", "fair", "poor")
"""From best to worst."""


@dataclass(frozen=True)
class Fit:
    """How well a volume's image and its measurements agree. `str(fit)` is the line that the terminal shows.

    Attributes:
        level: good, fair or poor.
        cause: one word for what is likely wrong, such as center or diverged; empty if nothing is.
        message: the finding and, if there is one, the remedy.
        residual: the norm of the residual over that of the data, in the slice that decided the verdict.
        slice: that slice's number, from 0.
        checked: how many slices were checked, out of `slices`.
    """

    level: str
    cause: str
    message: str
    residual: float | None
    slice: int
    checked: int
    slices: int

    def __str__(self) -> str:
        where = f" (slice {self.slice}; {self.checked} of {self.slices} checked)" if self.slices > 1 else ""
        return f"{'Warning: poor' if self.level == 'poor' else self.level.capitalize()} fit{where}: {self.message}"
