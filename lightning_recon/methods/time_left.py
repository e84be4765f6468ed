"""Telling how long a run will still take."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)
_FIRST_WAIT, _LONGEST_WAIT = 20.0, 300.0
"""Seconds between lines in a log. The wait doubles from the first to the second, so that a day's log stays short."""


class TimeLeft:
    """Call it with (steps done, steps in all). It extrapolates the mean time of the steps so far."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._started = clock, clock()
        self._latest = (0, 0, self._started)

    def __call__(self, done: int, total: int) -> None:
        self._latest = (done, total, self._clock())  # One assignment, because another thread reads it.

    def remaining(self) -> str:
        """Return words such as "about 5 min left", or none before the first step is done."""
        done, total, then = self._latest
        if not 0 < done < total:
            return ""
        step = (then - self._started) / done
        # The clock runs down during a step, but a late one does not eat into those after it.
        return f"about {_duration(step * (total - done) - min(step, self._clock() - then))} left"

    def __str__(self) -> str:
        done, total, _ = self._latest
        count = f"{done} of {total} done" if total else "still preparing"
        so_far = f"{count} after {_duration(self._clock() - self._started)}"
        return ", ".join(filter(None, (so_far, self.remaining())))


@contextmanager
def logging_time_left(description: str) -> Iterator[TimeLeft]:
    """Yield a `TimeLeft`, which is logged now and then. A short run logs nothing."""
    time_left, ended = TimeLeft(), threading.Event()

    def tell() -> None:
        wait = _FIRST_WAIT
        while not ended.wait(wait):
            log.info("%s: %s", description, time_left)
            wait = min(2 * wait, _LONGEST_WAIT)

    # By the clock and not by the step: one step may take minutes, and slices that are solved together end together.
    teller = threading.Thread(target=tell, daemon=True)
    teller.start()
    try:
        yield time_left
    finally:
        ended.set()
        teller.join()


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(1, round(seconds))} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"
