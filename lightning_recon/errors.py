"""The errors that commands report, and the checks that most often find bad input."""

import errno
import math
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

_NO_MEMORY = re.compile(r"can't allocate memory|out of memory|not enough memory|bad_alloc|ALLOC_FAILED", re.I)
"""torch raises plain `RuntimeError`s, in the words of its CPU and GPU allocators, MKL, C++, cuFFT and cuBLAS."""


class InputError(ValueError):
    """Input that cannot be used. The message is one line that names the cause and the remedy."""


class PoorFit(RuntimeError):
    """A strict run wrote an image that does not fit its measurements. Commands exit with status 3."""


class SeveralArrays(InputError):
    """A file holds more than one array or scan, and `--key` has to name one."""


class SeveralSeries(InputError):
    """A DICOM folder holds more than one series. `listing` describes each, by the label that `--series` takes."""

    listing: dict[str, str]


def first_line(error: Exception, longest: int = 160) -> str:
    """Return the start of an error's message, or its class name if it has none, to quote in a one-line message."""
    return (str(error).splitlines() or [type(error).__name__])[0][:longest]


def require_choice(what: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"unknown {what} {value!r}; choose from {', '.join(choices)}")


def require_positive(what: str, value: float | None) -> None:
    """Refuse a value that is not finite and above 0. `None` passes: it stands for one that is estimated later."""
    if value is not None and not (math.isfinite(value) and value > 0):
        raise InputError(f"{what} is {value}; give a finite number above 0")


def require_between(what: str, value: int, least: int, most: int) -> None:
    if not least <= value <= most:
        raise InputError(f"{what} is {value}; give {least} to {most}")


def require_version(path: Path | str, found: object, newest: int) -> None:
    """Refuse a stored file whose format version is not from 1 to `newest`."""
    if found not in range(1, newest + 1):
        raise InputError(
            f"{path} has format version {found}, and this release reads up to {newest}; "
            "upgrade lightning-recon"
        )


@contextmanager
def refusing_failed_allocation() -> Iterator[None]:
    """Turn a failed allocation, on any device and in any library, into an `InputError`."""
    try:
        yield
    except (MemoryError, OSError, RuntimeError) as error:
        by_system = isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM
        if not (by_system or (isinstance(error, RuntimeError) and _NO_MEMORY.search(str(error)))):
            raise
        raise InputError(
            "the memory ran out; free some, or use a smaller image or batch, binned data or a lighter method"
        ) from error


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises for a damaged file into an `InputError`."""
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The libraries share no narrower base class.
        detail = first_line(error, 120)
        raise InputError(f"cannot read {path} as {kind} ({detail}); check that it is complete") from error
