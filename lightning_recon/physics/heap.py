"""Keeping freed memory for the next array, instead of handing it back to the system."""

import ctypes
import os
import platform
from functools import cache

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
"""The numbers of these settings in glibc's malloc.h."""
_MOST_KEPT_BYTES, _LARGEST_REUSED_BYTES = 2**28, 2**25


@cache
def reuse_freed_memory() -> None:
    """Let glibc keep up to 256 MB of freed memory in this process, unless the environment sets its own limits.

    Solvers and networks free and allocate arrays of the same few sizes. By default the system takes the pages back
    each time and has to clear new ones, which is up to a third of a reconstruction's time.
    """
    if platform.libc_ver()[0] == "glibc" and not any(name.startswith("MALLOC_") for name in os.environ):
        set_option = ctypes.CDLL(None).mallopt
        set_option(_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        set_option(_TRIM_THRESHOLD, _MOST_KEPT_BYTES)
