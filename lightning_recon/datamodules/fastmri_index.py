"""What a folder's fastMRI files hold, kept in the cache so that a later run opens none of them to start."""

import json
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from lightning_recon.datamodules.cache import DiskCache, fingerprint
from lightning_recon.errors import InputError
from lightning_recon.io.extensions import extension
from lightning_recon.io.mri.fastmri import FastMriFile
from lightning_recon.io.raw_formats import FASTMRI
from lightning_recon.io.stack import Stack

_INDEX_VERSION = 1
"""Part of the cache's key. Raise it when `FastMriFile` would describe a file differently."""
_FEWEST_INDEXED = 16
"""Fewer files open in well under a second, and are not worth an entry."""


class IndexedFastMriFile(FastMriFile):
    """A fastMRI file known by its description. It is opened for each slice, so it is small and can be pickled."""

    def __init__(self, path: Path, description: dict[str, Any]) -> None:
        affine = description["affine"]
        shape = tuple(description["shape"])
        Stack.__init__(self, path, shape, None if affine is None else np.array(affine), "mri")
        self.target, self.patient = description["target"], description["patient"]
        self.is_undersampled, self.crop = description["is_undersampled"], shape[-2:]

    def coil_kspace(self, index: int) -> Tensor:
        return FastMriFile(self.path).coil_kspace(index)

    def stored_plane(self, index: int) -> np.ndarray:
        return FastMriFile(self.path).stored_plane(index)


def index_fastmri(paths: list[Path]) -> dict[Path, FastMriFile]:
    """Return the readable fastMRI files among the paths. A folder is indexed again when any of its files changes."""
    by_folder = defaultdict(list)
    for path in paths:
        if extension(path) in FASTMRI.extensions:
            by_folder[path.parent].append(path)
    found: dict[Path, FastMriFile] = {}
    for files in by_folder.values():
        if len(files) < _FEWEST_INDEXED:
            index = _index(files)
        else:
            key = f"fastMRI index {_INDEX_VERSION}"
            index = DiskCache.of_user().array(fingerprint(files), key, partial(_index, files))
        for path, description in zip(files, json.loads(index.tobytes()), strict=True):
            if description is not None:
                found[path] = IndexedFastMriFile(path, description)
    return found


def _index(files: list[Path]) -> np.ndarray:
    """Return the files' descriptions as the bytes of a JSON list."""
    return np.frombuffer(json.dumps([_describe(path) for path in files]).encode(), np.uint8)


def _describe(path: Path) -> dict[str, Any] | None:
    try:
        if not FASTMRI.recognises(path):
            return None
        file = FastMriFile(path)
    except InputError:  # The caller opens it again, and reports the fault.
        return None
    return {
        "shape": [int(side) for side in file.shape],
        "affine": None if file.affine is None else file.affine.tolist(),
        "target": file.target,
        "patient": file.patient,
        "is_undersampled": file.is_undersampled,
    }
