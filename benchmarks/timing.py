"""Timing on a noisy machine."""

import time
from contextlib import contextmanager

import torch


def best_time(function, repeats=5, seconds=1.0):
    """The fastest of at least `repeats` warm calls, repeated for at least `seconds`."""
    function()
    times = []
    while len(times) < repeats or sum(times) < seconds:
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return min(times)


@contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
