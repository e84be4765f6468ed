"""What a user says about an input that its file does not."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import get_args

import numpy as np
from torch import Tensor

from lightning_recon.errors import InputError, require_choice
from lightning_recon.io.acquisition import Contents
from lightning_recon.physics.ct.transform import Angles

OPTIONAL_STEPS = (
    "drift",
    "zingers",
    "angle-unit",
    "closing-view",
    "direction",
    "source-row",
    "tilt",
    "field-of-view",
    "pairs",
    "axis-check",
    "stored-mask",
    "calibration-scan",
    "centring",
    "image-shift",
    "padding",
    "rounding",
    "true-zeros",
    "broken-coils",
    "whitening",
    "time-calibration",
    "partitions",
    "spoke-order",
    "gradient-delays",
)
"""The steps of preparation that run unless `--skip` names them. Each asks `hints.skips(name)`."""
_SLICE_RANGE = re.compile(r"(-?\d+)?:(-?\d+)?(?::([1-9]\d*)?)?")


@dataclass(frozen=True, eq=False)
class Hints:
    """The keywords of `load`, which are also the flags of `reconstruct`.

    A hint that cannot apply to an input is refused, because a flag that is silently ignored misleads.
    """

    angles: str | Angles | None = None
    size: int | tuple[int, int] | None = None
    center: float | str | None = None
    fan: tuple[float, float] | None = None
    axes: str | None = None
    key: str | None = None
    flat: str | Path | None = None
    dark: str | Path | None = None
    rings: bool = False
    holds: str | None = None
    slices: str | slice | None = None
    skip: str | Sequence[str] | None = None
    calibration: str | Path | None = None
    cone: tuple[float, float] | None = None
    pixel: float | None = None
    trajectory: str | Path | np.ndarray | Tensor | None = None
    frames: int | None = None

    def __post_init__(self) -> None:
        if self.holds is not None:
            require_choice("--holds", self.holds, get_args(Contents))
        for step in self._skipped():
            require_choice("step for --skip", step, OPTIONAL_STEPS)

    @property
    def axis_names(self) -> tuple[str, ...]:
        """The names that `--axes` lists, unchecked; none if it is not given."""
        return tuple(name.strip() for name in self.axes.split(",")) if self.axes else ()

    @property
    def angle_file(self) -> Path | None:
        """The file that `--angles` names, or `None` if it is a range, an array or not given."""
        return Path(self.angles) if isinstance(self.angles, str) and Path(self.angles).is_file() else None

    def skips(self, step: str) -> bool:
        """Return whether the user has turned off one of the `OPTIONAL_STEPS`."""
        return step in self._skipped()

    def _skipped(self) -> list[str]:
        steps = self.skip.split(",") if isinstance(self.skip, str) else self.skip or ()
        return [step.strip() for step in steps]

    def selected(self, count: int) -> range:
        """Return the numbers of the slices that the user wants, out of `count`. Ranges are Python's."""
        if (text := self.slices) is None:
            return range(count)
        if isinstance(text, slice):
            text = ":".join("" if part is None else str(part) for part in (text.start, text.stop, text.step))
        if not (match := _SLICE_RANGE.fullmatch(str(text).strip())):
            raise InputError(
                f"--slices {text} is no range; give START:STOP[:STEP], such as 100:101 for one slice"
            )
        numbers = range(count)[slice(*(int(part) if part else None for part in match.groups()))]
        if not numbers:
            raise InputError(
                f"--slices {text} selects none of the {count} slices; give a range within 0:{count}"
            )
        return numbers

    def refuse(self, reason: str, *names: str) -> None:
        """Raise an `InputError` that starts with `reason` if any of the named hints is given."""
        given = [field.name for field in fields(self) if getattr(self, field.name) is not field.default]
        if stray := [f"--{name}" for name in given if name in names]:
            raise InputError(f"{reason}; leave out {' and '.join(stray)}")

    def allow_only(self, reason: str, *names: str) -> None:
        """Refuse all hints but the named ones."""
        self.refuse(reason, *(field.name for field in fields(self) if field.name not in names))
