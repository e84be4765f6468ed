"""What a user says about an input that its file does not."""

from dataclasses import dataclass, fields
from pathlib import Path

from lightning_recon.errors import InputError
from lightning_recon.physics.ct.transform import Angles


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

    def refuse(self, reason: str, *names: str) -> None:
        """Raise an `InputError` that starts with `reason` if any of the named hints is given."""
        given = [field.name for field in fields(self) if getattr(self, field.name) is not field.default]
        if stray := [f"--{name}" for name in given if name in names]:
            raise InputError(f"{reason}; leave out {' and '.join(stray)}")

    def allow_only(self, reason: str, *names: str) -> None:
        """Refuse all hints but the named ones."""
        self.refuse(reason, *(field.name for field in fields(self) if field.name not in names))
