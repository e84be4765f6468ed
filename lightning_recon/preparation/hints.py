"""What a user says about an input that its file does not."""

from dataclasses import dataclass, fields
from pathlib import Path

from lightning_recon.errors import InputError
from lightning_recon.physics.ct.transform import Angles


@dataclass(frozen=True, eq=False)
class Hints:
    """The keywords of `load`, which are also the flags of `reconstruct`."""

    angles: str | Angles | None = None
    size: int | tuple[int, int] | None = None
    center: float | str | None = None
    fan: tuple[float, float] | None = None
    axes: str | None = None
    key: str | None = None
    flat: str | Path | None = None
    dark: str | Path | None = None
    rings: bool = False

    def allow(self, reason: str, *names: str) -> None:
        """Refuse all others, because a flag that is silently ignored misleads."""
        given = [field.name for field in fields(self) if getattr(self, field.name) is not field.default]
        if stray := [f"--{name}" for name in given if name not in names]:
            raise InputError(f"{reason}; leave out {' and '.join(stray)}")
