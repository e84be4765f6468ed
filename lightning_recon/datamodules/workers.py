"""How many processes load the data, and which examples they draw."""

import multiprocessing
import os
import pickle
import shutil
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import torch
from torch.utils.data import Sampler

_MOST_WORKERS = 8
"""Each holds its own copy of the libraries, and this many deliver several hundred slices a second."""
_SHARED_BYTES_A_WORKER = 2**28
"""Batches travel through /dev/shm: two a worker, each of four slices with up to 25 MB of coil images and maps."""


def default_workers(dataset: object, ranks_on_node: int) -> int:
    """Return one worker for each of this rank's cores but one, or none where they could not be started safely."""
    if multiprocessing.current_process().daemon or not _can_start(dataset):
        return 0
    workers = min(_cores_of_rank(ranks_on_node) - 1, _MOST_WORKERS)
    with suppress(OSError):  # A container often has just 64 MB there, and a worker dies if it runs out.
        workers = min(workers, shutil.disk_usage("/dev/shm").total // ranks_on_node // _SHARED_BYTES_A_WORKER)
    return max(workers, 0)


def _cores_of_rank(ranks_on_node: int) -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # SLURM may bind each task to its own cores, which must not be divided again.
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    if granted.isdecimal() and os.environ.get("SLURM_NTASKS", "1") != "1":
        return min(allowed, int(granted))
    return min(allowed, _container_cores() or allowed) // ranks_on_node


def _container_cores() -> int | None:
    """Return the cores' worth of time that a container may use, if it has such a quota."""
    try:
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
    except (OSError, ValueError):  # Without a quota the file says "max".
        return None
    return max(1, quota // period)


def _can_start(dataset: object) -> bool:
    """Return whether workers are forked, or else can be sent the dataset without running a user's script again.

    On macOS and Windows a worker imports the main script, and a script need not guard against that.
    """
    method = multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]
    if method == "fork":
        return True
    main = Path(getattr(sys.modules["__main__"], "__file__", None) or "")
    if main.name != "lightning-recon" and main.parent.name not in ("lightning_recon", "lightning-recon.exe"):
        return False
    try:
        pickle.dumps(dataset)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


class RandomDraws(Sampler[tuple[int, int]]):
    """Yields each index with a seed, new in every epoch, so that examples do not depend on the number of workers."""

    def __init__(self, length: int) -> None:
        self._length, self._seed, self._epoch = length, int(torch.randint(2**31, ())), 0

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[tuple[int, int]]:
        seed, self._epoch = self._seed + self._epoch, self._epoch + 1
        yield from ((index, seed) for index in range(self._length))
