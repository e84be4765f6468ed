"""Solving several slices of a volume at once on a CPU.

A slice's many small steps keep a few cores only partly busy. Slices in threads of their own fill them.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

from lightning_recon.physics.compiled import work_alone
from lightning_recon.physics.devices import CPU
from lightning_recon.physics.memory import available_memory

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_WORKERS = 8
"""The most slices that are solved at once. More threads would only wait for the GIL."""
_MEMORY_SHARE = 0.25
"""The share of the free memory that the slices being solved may take together."""


def worker_count(slices: int, slice_bytes: float) -> int:
    """Return how many slices to solve at once. With 1, all threads work on one slice."""
    threads, room = torch.get_num_threads(), available_memory(CPU)
    workers = min(threads, _MOST_WORKERS, slices // 2)
    if room is not None:
        workers = min(workers, int(_MEMORY_SHARE * room.size / slice_bytes))
    return max(1, workers)


def side_by_side(
    solve: Callable[[Item], Result], items: Iterable[Item], workers: int
) -> Iterator[tuple[Item, Result]]:
    """Yield each item with its result, in order. The threads that torch has are shared among the workers."""
    threads = torch.get_num_threads()
    pending: deque[tuple[Item, Future[Result]]] = deque()
    pool = ThreadPoolExecutor(workers, "lightning-recon-slice", work_alone, (threads // workers,))
    try:
        for item in items:
            pending.append((item, pool.submit(solve, item)))
            if len(pending) > workers:  # One waits in line, so that no worker waits for the reader.
                item, result = pending.popleft()
                yield item, result.result()
        for item, result in pending:
            yield item, result.result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # The workers' number has become the default for new threads.
