"""Arrays that are slow to make from a file, kept on disk for later runs."""

import hashlib
import logging
import math
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_recon.errors import InputError

FOLDER_VARIABLE, LIMIT_VARIABLE = "LIGHTNING_RECON_CACHE", "LIGHTNING_RECON_CACHE_GB"
_DEFAULT_GB = 20.0
"""The coil maps of about 3500 knee slices."""
_ENTRY, _DRAFT = ".cached.npy", ".cached.draft"
"""Only files that end so are ever removed, because the folder may hold the user's own."""
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DiskCache:
    """Arrays by source file and key. Any number of ranks and workers may share the folder.

    Attributes:
        limit: in bytes. Beyond it, the entries that were used longest ago are removed.
    """

    folder: Path
    limit: int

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

    def array(self, source: Path, key: str, make: Callable[[], np.ndarray]) -> np.ndarray:
        """Return the array that `make` gives, calling it only if none is kept for `source` as it is now.

        A kept array is mapped into memory, and changes to it stay private. `source` is a file or a folder. `key`
        must name everything else that the array depends on. If the cache cannot be written, `make` runs each time.
        """
        entry = self.folder / (_digest(source, key) + _ENTRY)
        with suppress(OSError, ValueError, EOFError):  # Absent or damaged.
            kept = np.load(entry, mmap_mode="c")
            with suppress(OSError):
                entry.touch()
            return kept
        made = make()
        if made.nbytes < self.limit:
            try:
                self._write(entry, made)
                self._trim()
            except OSError as error:
                log.debug("nothing is cached in %s: %s", self.folder, error)
        return made

    def _write(self, entry: Path, array: np.ndarray) -> None:
        """Write a draft of this call's own and rename it, so that no reader sees a part of an entry."""
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # Entries may show patients.
        draft = self.folder / (uuid.uuid4().hex + _DRAFT)
        try:
            with draft.open("xb") as file:
                np.save(file, array, allow_pickle=False)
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


def _digest(source: Path, key: str) -> str:
    """Return a name that changes with the key, and whenever the source is written to or replaced."""
    source = source.resolve()
    files = sorted(path for path in source.rglob("*") if path.is_file()) if source.is_dir() else [source]
    states = [(str(path), (s := path.stat()).st_size, s.st_mtime_ns, s.st_ctime_ns) for path in files]
    return hashlib.sha256(repr((key, states)).encode()).hexdigest()
