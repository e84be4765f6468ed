"""Arrays that are slow to make from a file, kept on disk for later runs."""

import hashlib
import logging
import math
import os
import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import numpy as np

from lightning_recon.errors import InputError

FOLDER_VARIABLE, LIMIT_VARIABLE = "LIGHTNING_RECON_CACHE", "LIGHTNING_RECON_CACHE_GB"
_DEFAULT_GB = 20.0
"""The coil maps of about 3500 knee slices."""
_ENTRY, _DRAFT = ".cached.npy", ".cached.draft"
"""Only files that end so are ever removed, because the folder may hold the user's own."""
_TRIM_SHARE = 0.001
"""A process trims the folder at its first entry, and then each time it has written this share of the limit."""
_CLAIM_SECONDS = 300
"""Far longer than a volume takes to unpack. An older claim is that of a killed process."""
log = logging.getLogger(__name__)


@dataclass
class DiskCache:
    """Arrays by source file and key. Any number of ranks and workers may share the folder.

    Attributes:
        limit: in bytes. Beyond it, the entries that were used longest ago are removed.
    """

    folder: Path
    limit: int

    def __post_init__(self) -> None:
        self._bytes_until_trim = 0.0

    @classmethod
    def of_user(cls) -> "DiskCache":
        """Return the cache that the environment names, by default in the user's cache folder."""
        usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "lightning-recon" / "arrays"
        given, gigabytes = os.environ.get(LIMIT_VARIABLE) or _DEFAULT_GB, math.nan
        with suppress(ValueError):
            gigabytes = float(given)
        if not 0 <= gigabytes < math.inf:
            raise InputError(f"{LIMIT_VARIABLE} is {given}; give a number of gigabytes, or 0 for no cache")
        try:
            folder = Path(os.environ.get(FOLDER_VARIABLE) or usual).expanduser()
        except RuntimeError:  # A container's user may have no home.
            return cls(usual, 0)
        return cls(folder, round(gigabytes * 1e9))

    def array(self, source: Path | str, key: str, make: Callable[[], np.ndarray]) -> np.ndarray:
        """Return the array that `make` gives, calling it only if none is kept for `source` as it is now.

        A kept array is mapped into memory, and changes to it stay private. `source` is a file, a folder or a
        `fingerprint`. `key` must name everything else that the array depends on. If the cache cannot be written,
        `make` runs each time.
        """
        entry = self._entry(source, key)
        if (kept := _load_entry(entry)) is not None:
            return kept
        made = make()
        self._store(entry, made.nbytes, partial(np.save, arr=made, allow_pickle=False))
        return made

    def stacked(
        self, source: Path | str, key: str, count: int, planes: Iterable[np.ndarray]
    ) -> np.ndarray | None:
        """Return `count` planes as one mapped array. They are read, one at a time, only if it is not yet kept.

        Returns `None` if it cannot be kept, or while another process is writing it.
        """
        entry = self._entry(source, key)
        if (kept := _load_entry(entry)) is not None or not self._claim(claim := entry.with_suffix(_DRAFT)):
            return kept
        try:
            first = next(remaining := iter(planes))

            def write(file: BinaryIO) -> None:
                header = {"descr": first.dtype.str, "fortran_order": False, "shape": (count, *first.shape)}
                np.lib.format.write_array_header_1_0(file, header)
                for plane in chain([first], remaining):
                    file.write(plane.tobytes())

            self._store(entry, count * first.nbytes, write)
        finally:
            with suppress(OSError):
                claim.unlink()
        return _load_entry(entry)

    def _entry(self, source: Path | str, key: str) -> Path:
        state = source if isinstance(source, str) else fingerprint([source])
        return self.folder / (hashlib.sha256(repr((key, state)).encode()).hexdigest() + _ENTRY)

    def _claim(self, claim: Path) -> bool:
        """Create a file that tells other processes not to do the same work, and return whether that succeeded."""
        with suppress(OSError):
            if time.time() - claim.stat().st_mtime > _CLAIM_SECONDS:
                claim.unlink()
        with suppress(OSError):
            if self.limit:
                self._make_folder()
                claim.touch(exist_ok=False)
                return True
        return False

    def _make_folder(self) -> None:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # Entries may show patients.

    def _store(self, entry: Path, size: int, write: Callable[[BinaryIO], None]) -> None:
        """Write an entry of `size` bytes if it fits the limit. A failure is only logged, as the cache is optional."""
        if size >= self.limit:
            return
        try:
            self._write(entry, write)
            self._bytes_until_trim -= size
            if self._bytes_until_trim <= 0:
                self._bytes_until_trim = _TRIM_SHARE * self.limit
                self._trim()
        except OSError as error:
            log.debug("nothing is cached in %s: %s", self.folder, error)

    def _write(self, entry: Path, write: Callable[[BinaryIO], None]) -> None:
        """Write a draft of this call's own and rename it, so that no reader sees a part of an entry."""
        self._make_folder()
        draft = self.folder / (uuid.uuid4().hex + _DRAFT)
        try:
            with draft.open("xb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(entry)
        finally:
            draft.unlink(missing_ok=True)

    def _trim(self) -> None:
        """Remove the oldest files beyond the limit, among them the drafts that killed processes left."""
        found = []
        for path in self.folder.iterdir():
            if path.name.endswith((_ENTRY, _DRAFT)):
                with suppress(FileNotFoundError):  # Another process trims too.
                    status = path.stat()
                    found.append((status.st_mtime_ns, status.st_size, path))
        total = 0
        for _, size, path in sorted(found, reverse=True):
            total += size
            if total > self.limit:
                path.unlink(missing_ok=True)


def fingerprint(sources: Iterable[Path]) -> str:
    """Return a text that changes whenever one of the files, or one in the folders, is written to or replaced."""
    digest = hashlib.sha256()
    for source in map(Path.resolve, sources):
        for path in sorted(filter(Path.is_file, source.rglob("*"))) if source.is_dir() else [source]:
            status = path.stat()
            digest.update(ascii((str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode())
    return digest.hexdigest()


def _load_entry(entry: Path) -> np.ndarray | None:
    """Return an entry's array and mark it as used, or `None` if it is absent or damaged."""
    try:
        kept = np.load(entry, mmap_mode="c")
    except (OSError, ValueError, EOFError):
        return None
    with suppress(OSError):
        os.utime(entry)
    return kept
