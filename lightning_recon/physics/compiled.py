"""Compiling numba kernels once, and running them on several threads.

numba's own pool aborts in a forked DataLoader worker and ignores torch's thread count. So kernels
are serial and release the GIL, and plain threads share out the work.
"""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numba
import torch

Task = TypeVar("Task")
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nsz"}}
_INLINED: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_state = threading.local()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function with numba, to run without the GIL. The machine code is cached on disk if possible."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder can hold the cache, so every process compiles.
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper that is inlined into kernels. Constant arguments fold away in each place that calls it."""
    return numba.njit(**_OPTIONS | _INLINED)(function)


def thread_count() -> int:
    """Return the number of threads to use: torch's, or 1 inside a task of `run_tasks`."""
    return 1 if getattr(_state, "busy", False) else torch.get_num_threads()


def work_alone(threads: int) -> None:
    """Limit the calling thread, which is one of several that work at once, to its share of torch's threads."""
    torch.get_num_threads()  # A thread's first use of torch takes over the default, and would undo the next line.
    torch.set_num_threads(threads)


@cache
def _pool(_process: int, workers: int) -> ThreadPoolExecutor:
    """Return the shared thread pool. It is keyed by process, because threads do not survive a fork."""
    return ThreadPoolExecutor(workers, "lightning-recon")


def run_tasks(function: Callable[[Task], object], tasks: Iterable[Task]) -> None:
    """Call `function` on every task. The calling thread works too."""
    pending = list(tasks)
    queue, threads = iter(pending), thread_count()
    if min(threads, len(pending)) <= 1:
        for task in queue:
            function(task)
        return

    def work() -> None:
        _state.busy = True
        try:
            for task in queue:
                function(task)
        finally:
            _state.busy = False

    helpers = [_pool(os.getpid(), threads - 1).submit(work) for _ in range(min(threads, len(pending)) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
