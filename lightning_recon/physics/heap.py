"""Sparing the cost of fresh memory, whose pages the system has to map and clear one by one."""

import ctypes
import os
import platform
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import numpy as np
import torch
from torch import Tensor

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4
"""The numbers of these settings in glibc's malloc.h."""
_MOST_KEPT_BYTES, _LARGEST_REUSED_BYTES = 2**28, 2**25
"""The freed memory that glibc may keep, and the largest array that it takes from there."""
_MOST_KEPT_FOR_A_WHILE, _USUAL_MMAP_MAX = 2**30, 65536
"""The freed memory that it may keep within `reusing_large_arrays`, and its default for M_MMAP_MAX."""


@cache
def reuse_freed_memory() -> None:
    """Let glibc keep up to 256 MB of freed memory in this process, unless the environment sets its own limits.

    Solvers and networks free and allocate arrays of the same few sizes. By default the system takes the pages back
    each time and has to clear new ones, which is up to a third of a reconstruction's time.
    """
    _set_options({_MMAP_THRESHOLD: _LARGEST_REUSED_BYTES, _TRIM_THRESHOLD: _MOST_KEPT_BYTES})


@contextmanager
def reusing_large_arrays() -> Iterator[None]:
    """Reuse arrays of any size for a while, such as a network's features on a large image.

    For longer, gaps in the heap would hold on to too much memory.
    """
    reuse_freed_memory()
    _set_options({_MMAP_MAX: 0, _TRIM_THRESHOLD: _MOST_KEPT_FOR_A_WHILE})
    try:
        yield
    finally:
        _set_options({_MMAP_MAX: _USUAL_MMAP_MAX, _TRIM_THRESHOLD: _MOST_KEPT_BYTES})


def _set_options(options: dict[int, int]) -> None:
    if platform.libc_ver()[0] == "glibc" and not any(name.startswith("MALLOC_") for name in os.environ):
        for number, value in options.items():
            ctypes.CDLL(None).mallopt(number, value)


def large_zeros(like: Tensor, shape: Sequence[int] | None = None) -> Tensor:
    """Return `like.new_zeros(shape)`, by default in its own shape. NumPy asks for huge pages, and torch does not."""
    shape = tuple(like.shape if shape is None else shape)
    if type(like) is not Tensor or not like.is_cpu or like.dtype != torch.float32:
        return like.new_zeros(shape)
    return torch.from_numpy(np.empty(shape, np.float32)).zero_()
