"""Files and folders that appear whole or not at all."""

import glob
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from lightning_recon.errors import InputError


def require_writable(path: Path, overwrite: bool, inputs: Iterable[Path] = (), folder: bool = False) -> None:
    """Refuse an output that is an input, exists without `overwrite`, or lies in a folder that is not writable.

    With `folder`, `path` may be an existing folder.
    """
    if path.is_dir() and not folder:
        raise InputError(f"{path} is a folder; name a file")
    if path.exists():
        for source in (source.resolve() for source in inputs if source.exists()):
            if path.samefile(source) or path.resolve() in source.parents or source in path.resolve().parents:
                raise InputError(f"{path} is an input, or part of one; choose another output")
        if not overwrite:
            raise InputError(f"{path} exists; pass --overwrite or choose another name")
    parent = next(parent for parent in path.absolute().parents if parent.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"cannot write in {parent}; choose another folder")


def _remove_stale_drafts(scratch: Path) -> None:
    """Remove what killed processes left of the same file, unless that holds the only copy of an old one."""
    for other in scratch.parent.glob(glob.escape(scratch.stem) + ".*"):
        ours = other.stem == scratch.stem and other.suffix[1:].isdecimal() and (other / "new").is_dir()
        if ours and not (other / "old").exists():
            shutil.rmtree(other, ignore_errors=True)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a path of the same name in a hidden folder, and move it to `path` once the block succeeds."""
    scratch = path.absolute().with_name(f".{path.name}.{os.getpid()}")
    draft = scratch / "new" / path.absolute().name
    try:
        try:
            _remove_stale_drafts(scratch)
            draft.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            for written in draft.iterdir() if draft.is_dir() else [draft]:
                with written.open("rb+") as file:
                    os.fsync(file.fileno())
            # Only files replace each other in one move.
            if path.exists() and (path.is_dir() or draft.is_dir()):
                path.replace(scratch / "old")
            draft.replace(path)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except (OSError, RuntimeError) as raised:
        # HDF5 and torch fail a second time, with a RuntimeError, as they close the file.
        error = raised if isinstance(raised, OSError) else raised.__context__
        if not isinstance(error, OSError):
            raise
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"cannot write {path} ({cause}); free some space or choose another place") from error
