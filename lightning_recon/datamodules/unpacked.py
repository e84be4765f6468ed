"""Slices of image volumes, decoded once and then read from the cache."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from lightning_recon.datamodules.augment import body_mask
from lightning_recon.datamodules.cache import DiskCache, fingerprint
from lightning_recon.errors import reading
from lightning_recon.io.images.dicom.series import DicomSeries
from lightning_recon.io.stack import Stack

_VERSION = 1
"""Part of the cache's key. Raise it when a slice would be decoded or masked differently."""
_MOST_OF_CACHE = 0.8
"""The share of the cache that one data set's images may fill. Masks and validation slices need the rest."""
_FLOAT32_BYTES = 4


class UnpackedSlices:
    """Reads the slices of `stacks` through the cache.

    A compressed stream is unpacked whole at its first use, and other formats a slice at a time. Stacks beyond what
    the cache can hold are read from their files, or they would keep pushing each other out.
    """

    def __init__(self, stacks: Iterable[Stack], cache: DiskCache) -> None:
        self._cache, room = cache, _MOST_OF_CACHE * cache.limit
        self._fingerprints: dict[Stack, str] = {}
        self._unpacked: set[Stack] = set()
        for stack in dict.fromkeys(stacks):
            size = math.prod(stack.shape) * _FLOAT32_BYTES
            if stack.access != "any part" and size <= room:
                self._unpacked.add(stack)
                room -= size

    def image(self, stack: Stack, index: int) -> Tensor:
        """Return `stack[index]`."""
        if stack not in self._unpacked:
            return torch.from_numpy(stack[index])
        source = self._fingerprint(stack)
        if stack.access == "any plane":
            return torch.tensor(self._cache.array(source, f"slice {index}", lambda: stack[index]))
        volume = self._cache.stacked(source, "volume", len(stack), stack)
        return torch.tensor(stack[index] if volume is None else volume[index])

    def body(self, stack: Stack, index: int, attenuation: Tensor) -> Tensor:
        """Return the `body_mask` of a CT slice, given its image."""
        packed = self._cache.array(
            self._fingerprint(stack),
            f"body {index}",
            lambda: np.packbits(body_mask(attenuation).numpy(), axis=-1),
        )
        return torch.from_numpy(
            np.unpackbits(np.asarray(packed), axis=-1, count=attenuation.shape[-1]).view(bool)
        )

    def _fingerprint(self, stack: Stack) -> str:
        """Return what identifies a stack's values. Its files are looked at once a run, as a series has hundreds."""
        if stack not in self._fingerprints:
            files, frames = [stack.path], []
            if isinstance(stack, DicomSeries):  # One folder, or one file, may hold several volumes.
                files, frames = stack.files, [frame.index for frame in stack.group.frames]
            with reading(stack.path, stack.kind):
                self._fingerprints[stack] = (
                    f"{_VERSION} {stack.kind} {stack.shape} {frames} {fingerprint(files)}"
                )
        return self._fingerprints[stack]
